//! Jobs that try a server and change no count. Their keys belong to a rule with an empty name, which
//! no real rule has.

use super::keys::KeyNames;
use super::transport::{Job, Probes};
use super::wire::{self, Item, Operation, Time};
use crate::algorithm::Params;
use crate::error::ConfigError;
use crate::key::KeyHash;
use crate::quota::Quota;

/// The keys and the quota that probes use.
pub(super) struct ProbeKeys {
    names: KeyNames,
    params: Params,
}

impl ProbeKeys {
    pub(super) fn new(prefix: &str) -> Result<Self, ConfigError> {
        Ok(Self { names: KeyNames::new(prefix, ""), params: Params::new(Quota::per_second(1))? })
    }

    fn item(&self, hash_tag: u16) -> Item {
        Item::new(self.names.of(KeyHash::shared_in(hash_tag)), hash_tag, self.params)
    }
}

impl Probes for ProbeKeys {
    fn write(&self, hash_tag: u16) -> Job {
        wire::job(Operation::Reset, Time::Redis(0), [self.item(hash_tag)], &[])
    }

    fn every_command(&self, hash_tag: u16) -> Job {
        wire::job(Operation::TryCommands, Time::Redis(0), [self.item(hash_tag)], &[])
    }

    fn two_slots(&self) -> Job {
        wire::job(Operation::Reset, Time::Redis(0), [self.item(0), self.item(1)], &[])
    }
}
