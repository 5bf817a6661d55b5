//! The choice of store.

pub(crate) use sealed::Settings;

use super::memory::MemoryStore;
#[cfg(feature = "redis")]
use super::redis::RedisStore;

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
        pub(in crate::store) memory: MemoryStore,
        #[cfg(feature = "redis")]
        pub(in crate::store) redis: Option<super::RedisStore>,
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
