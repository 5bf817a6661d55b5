//! Where counts are kept. A store decides a whole [`Batch`] at once, and knows nothing of HTTP.

mod backend;
mod batch;
mod memory;
#[cfg(feature = "redis")]
mod redis;
mod rule;

pub(crate) use backend::{Backend, PendingBatch};
pub(crate) use batch::{Batch, Charge, Receipt, Source, Want};
pub(crate) use memory::Memory;
pub use memory::MemoryStore;
#[cfg(feature = "redis")]
pub use redis::{Outage, RedisStats, RedisStore};
pub(crate) use rule::{Book, Placement, Scope};
pub(crate) use sealed::Settings;

/// A place to keep counts: [`MemoryStore`], or `RedisStore` with the `redis` feature.
///
/// This trait is sealed.
pub trait Store: sealed::Sealed {}

impl Store for MemoryStore {}

#[cfg(feature = "redis")]
impl Store for RedisStore {}

mod sealed {
    use super::MemoryStore;

    pub trait Sealed {
        fn into_settings(self) -> Settings;
    }

    #[derive(Debug, Clone, Default)]
    pub struct Settings {
        pub(super) memory: MemoryStore,
        #[cfg(feature = "redis")]
        pub(super) redis: Option<super::RedisStore>,
    }

    impl Sealed for MemoryStore {
        fn into_settings(self) -> Settings {
            Settings {
                memory: self,
                #[cfg(feature = "redis")]
                redis: None,
            }
        }
    }

    #[cfg(feature = "redis")]
    impl Sealed for super::RedisStore {
        fn into_settings(self) -> Settings {
            Settings { memory: self.memory.clone(), redis: Some(self) }
        }
    }
}
