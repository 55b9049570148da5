//! How much memory the machine, the cgroup and the resource limits allow this process.

use std::fs::read_to_string;
use std::path::{Path, PathBuf};

/// How much more may be mapped before `ulimit -v` or `ulimit -d` refuses it. `None` if neither is set.
pub fn mappable_bytes() -> Option<u64> {
    /// Taken as mapped already where /proc does not say.
    const USUAL: u64 = 32 << 20;
    let status = read_to_string("/proc/self/status").unwrap_or_default();
    let left = [(libc::RLIMIT_AS, "VmSize:"), (libc::RLIMIT_DATA, "VmData:")].map(|(resource, name)| {
        let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: 0 };
        // SAFETY: `limit` is a valid place for the result.
        unsafe { libc::getrlimit(resource, &mut limit) };
        let used = status.split_once(name).and_then(|(_, rest)| first_number(rest)).map_or(USUAL, |kib| kib << 10);
        let allowed =
            u64::try_from(i128::from(limit.rlim_cur)).ok().filter(|_| limit.rlim_cur != libc::RLIM_INFINITY)?;
        Some(allowed.saturating_sub(used))
    });
    left.into_iter().flatten().min()
}

/// Keeps malloc from reserving 64 MiB of address space for each thread.
pub fn share_one_arena() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: takes no pointers.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}

/// The machine's memory.
pub fn physical_bytes() -> Option<u64> {
    // SAFETY: takes no pointers.
    let [pages, size] = [libc::_SC_PHYS_PAGES, libc::_SC_PAGESIZE].map(|name| unsafe { libc::sysconf(name) });
    u64::try_from(pages).ok()?.checked_mul(u64::try_from(size).ok()?)
}

/// The lowest memory limit of this process's cgroup and those above it, in either version of cgroups.
pub fn cgroup_bytes() -> Option<u64> {
    cgroup_limit(&read_to_string("/proc/self/cgroup").ok()?, Path::new("/sys/fs/cgroup"))
}

fn cgroup_limit(memberships: &str, root: &Path) -> Option<u64> {
    let files_of = |line: &str| -> Option<Vec<PathBuf>> {
        let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
        let name = match controllers {
            "" => "memory.max",
            "memory" => "memory.limit_in_bytes",
            _ => return None,
        };
        Some(Path::new(group).ancestors().map(|group| root.join(controllers).join(group).join(name)).collect())
    };
    memberships
        .lines()
        .filter_map(files_of)
        .flatten()
        .filter_map(|file| first_number(&read_to_string(file).ok()?))
        .min()
}

fn first_number(text: &str) -> Option<u64> {
    text.split_whitespace().next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_on_the_way_up_counts() {
        let root = std::env::temp_dir().join(format!("ducky-cgroups-{}", std::process::id()));
        for (file, limit) in [
            ("a/b/memory.max", "max"),
            ("a/memory.max", "500"),
            ("memory.max", "900"),
            ("memory/c/memory.limit_in_bytes", "70"),
        ] {
            std::fs::create_dir_all(root.join(file).parent().unwrap()).unwrap();
            std::fs::write(root.join(file), limit).unwrap();
        }
        let limits = ["0::/a/b\n", "0::/\n", "5:cpu:/a\n4:memory:/c\n", ""].map(|groups| cgroup_limit(groups, &root));
        std::fs::remove_dir_all(root).unwrap();
        assert_eq!(limits, [Some(500), Some(900), Some(70), None]);
    }
}
