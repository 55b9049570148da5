//! Finding the text in an argument of a generic type, such as `impl ToSocketAddrs`.
//!
//! Such an argument may borrow, so it cannot be asked for its type through `Any`.

use std::any::TypeId;
use std::marker::PhantomData;

/// `value` as text, if it is a `&str` or a `String`, or a reference to one.
pub fn as_text<T>(value: &T) -> Option<&str> {
    // SAFETY: the only lifetimes in these types are those of shared references, and none outlives the borrow of
    // `value`.
    unsafe {
        let borrowed = cast::<T, &str>(value).or_else(|| cast::<T, &&str>(value).copied()).copied();
        borrowed.or_else(|| cast::<T, String>(value).or_else(|| cast::<T, &String>(value).copied()).map(String::as_str))
    }
}

/// `value` as a host and a port, if it is a `(&str, u16)` or a `(String, u16)`, or a reference to one.
pub fn as_host_and_port<T>(value: &T) -> Option<(&str, u16)> {
    // SAFETY: the only lifetimes in these types are those of shared references, and none outlives the borrow of
    // `value`.
    unsafe {
        let borrowed = cast::<T, (&str, u16)>(value).or_else(|| cast::<T, &(&str, u16)>(value).copied());
        let owned = cast::<T, (String, u16)>(value).or_else(|| cast::<T, &(String, u16)>(value).copied());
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
