//! Two macros for code that only builds parts out of other parts.

/// Calls a constructor with a clone of each argument.
macro_rules! wire {
    ($constructor:path, $($part:expr),+) => {
        $constructor($($part.to_owned()),+)
    };
}

/// Builds a part with its `new` and a clone of each argument, and puts it in an `Arc`.
macro_rules! share {
    ($kind:ident: $($part:expr),+) => {
        std::sync::Arc::new($crate::runtime::wire!($kind::new, $($part),+))
    };
}

pub(crate) use {share, wire};
