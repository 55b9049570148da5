//! A network namespace, which stands in for a machine.

use crate::common::support::succeed;
use nix::sched::{CloneFlags, setns, unshare};
use std::fs::File;
use std::net::Ipv4Addr;
use std::process::Command;
use tappers::Interface;
use tappers::linux::Tun;

const DEVICE: &str = "link0";

/// Its namespace has no name, so the kernel removes it with its last user.
pub struct Host {
    namespace: File,
    pub address: Ipv4Addr,
}

/// Takes the calling thread, and all that it starts, to a new network with no devices.
pub fn leave_the_network() {
    if let Err(error) = unshare(CloneFlags::CLONE_NEWNET) {
        eprintln!("This benchmark needs root, to make network namespaces: {error}");
        std::process::exit(1);
    }
}

impl Host {
    /// Also returns the other end of its only device.
    pub fn new(address: Ipv4Addr) -> (Host, Tun) {
        on_a_thread(|| {
            leave_the_network();
            let device = Tun::create_named(Interface::new(DEVICE).unwrap()).expect("a device from /dev/net/tun");
            device.set_nonblocking(true).unwrap();
            // The long queue keeps the device from losing packets while the link's thread waits for a CPU.
            let setup = format!(
                "link set lo up\naddress add {address}/24 dev {DEVICE}\nlink set {DEVICE} txqueuelen 10000 up\n"
            );
            succeed(Command::new("ip").args(["-batch", "-"]), setup.as_bytes());
            (Host { namespace: File::open("/proc/thread-self/ns/net").unwrap(), address }, device)
        })
    }

    /// The sockets, threads and processes that `work` makes belong to this host.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_a_thread(|| {
            setns(&self.namespace, CloneFlags::CLONE_NEWNET).unwrap();
            work()
        })
    }
}

fn on_a_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| scope.spawn(work).join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
}
