//! Keeping the name that a caller passed as `impl ToSocketAddrs`, to resolve it again later.
//!
//! Such an argument may borrow, so it can be neither stored nor asked for its type through `Any`.

use std::any::TypeId;
use std::io;
use std::marker::PhantomData;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};

/// A host's name and a port.
#[derive(Clone, Debug, PartialEq)]
pub struct ServerName {
    host: String,
    port: u16,
}

impl ServerName {
    /// `None` for an address, and for a type that is not the standard library's text, or text and port.
    pub fn of<T: ToSocketAddrs>(server: &T) -> Option<ServerName> {
        let (host, port) = match as_text(server) {
            Some(text) => text.rsplit_once(':').and_then(|(host, port)| Some((host, port.parse().ok()?)))?,
            None => as_pair(server)?,
        };
        let is_address = host.starts_with('[') || host.parse::<IpAddr>().is_ok();
        (!is_address).then(|| ServerName { host: host.into(), port })
    }

    pub fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        Ok((self.host.as_str(), self.port).to_socket_addrs()?.collect())
    }
}

fn as_text<T>(server: &T) -> Option<&str> {
    // SAFETY: the only lifetimes in these types are those of shared references, and none outlives the borrow of
    // `server`.
    unsafe {
        let borrowed = cast::<T, &str>(server).or_else(|| cast::<T, &&str>(server).copied()).copied();
        borrowed
            .or_else(|| cast::<T, String>(server).or_else(|| cast::<T, &String>(server).copied()).map(String::as_str))
    }
}

fn as_pair<T>(server: &T) -> Option<(&str, u16)> {
    // SAFETY: as above.
    unsafe {
        let borrowed = cast::<T, (&str, u16)>(server).or_else(|| cast::<T, &(&str, u16)>(server).copied());
        let owned = cast::<T, (String, u16)>(server).or_else(|| cast::<T, &(String, u16)>(server).copied());
        borrowed.copied().or(owned.map(|(host, port)| (host.as_str(), *port)))
    }
}

/// `value` as a `U`, if that is its type apart from lifetimes.
///
/// # Safety
/// The caller must use no lifetime in `U` for longer than `T` has it.
unsafe fn cast<T, U>(value: &T) -> Option<&U> {
    // SAFETY: the types are the same, and the caller vouches for the lifetimes.
    (type_id::<T>() == type_id::<U>()).then(|| unsafe { &*std::ptr::from_ref(value).cast::<U>() })
}

/// The id that `T` has with every lifetime in it made static.
fn type_id<T>() -> TypeId {
    trait Identified {
        fn id(&self) -> TypeId
        where
            Self: 'static;
    }
    impl<T> Identified for PhantomData<T> {
        fn id(&self) -> TypeId
        where
            Self: 'static,
        {
            TypeId::of::<T>()
        }
    }
    // SAFETY: only a lifetime changes, on a value that holds nothing. Lifetimes do not exist at run time.
    unsafe { std::mem::transmute::<&dyn Identified, &(dyn Identified + 'static)>(&PhantomData::<T>) }.id()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_standard_form_of_a_name_is_kept_and_no_address() {
        let (text, host) = (String::from("cache:7"), String::from("cache"));
        let (borrowed, owned) = ((host.as_str(), 7), (host.clone(), 7));
        let names = [
            ServerName::of(&text),
            ServerName::of(&&text),
            ServerName::of(&text.as_str()),
            ServerName::of(&&text.as_str()),
            ServerName::of(&borrowed),
            ServerName::of(&&borrowed),
            ServerName::of(&owned),
            ServerName::of(&&owned),
        ];
        assert!(names.iter().all(|name| *name == Some(ServerName { host: host.clone(), port: 7 })), "{names:?}");
        let address = SocketAddr::from(([127, 0, 0, 1], 7));
        let others = [ServerName::of(&address), ServerName::of(&"[::1]:7"), ServerName::of(&("::1", 7))];
        assert_eq!(others, [None, None, None]);
    }
}
