//! Where counts are kept. A store decides a whole [`Bill`] at once, and knows nothing of HTTP.

mod backend;
mod bill;
mod book;
mod memory;

pub(crate) use backend::{Backend, PendingBill};
pub(crate) use bill::{Bill, Charge, Receipt, Source};
pub(crate) use book::{Book, Placement, Scope};
pub use memory::MemoryStore;
pub(crate) use sealed::Settings;

/// A place to keep counts: [`MemoryStore`], or `RedisStore` with the `redis` feature.
///
/// This trait is sealed.
pub trait Store: sealed::Sealed {}

impl Store for MemoryStore {}

mod sealed {
    use super::MemoryStore;

    pub trait Sealed {
        fn into_settings(self) -> Settings;
    }

    #[derive(Debug, Clone, Default)]
    pub struct Settings {
        pub(super) memory: MemoryStore,
    }

    impl Sealed for MemoryStore {
        fn into_settings(self) -> Settings {
            Settings { memory: self }
        }
    }
}
