//! Jobs for the script, and its answers. Both are packed little-endian, as `lua/main.lua` reads them.

use bytes::{Buf, BufMut};

use super::transport::{Job, Script};
use crate::algorithm::{Ruling, Scale, Standing, Terms};
use crate::clock::{MICROSECOND, Nanos};

const SOURCE: &str = concat!(
    include_str!("lua/terms.lua"),
    include_str!("lua/bucket.lua"),
    include_str!("lua/window.lua"),
    include_str!("lua/account.lua"),
    include_str!("lua/main.lua"),
);
const ANSWER_SIZE: usize = 46;

pub(super) fn script() -> Script {
    Script::new(SOURCE)
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Action {
    /// Take every item or none.
    Charge = 1,
    DryRun = 2,
    Credit = 3,
    Reset = 4,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Manner {
    Plain = 0,
    Shadow = 1,
    /// Answer in the terms that the key was last counted in.
    AsFound = 2,
    OnlyIfLast = 3,
}

/// One key's part of a job.
pub(super) struct Item {
    pub(super) key: Vec<u8>,
    pub(super) terms: Terms,
    pub(super) scale: Scale,
    pub(super) manner: Manner,
    pub(super) cost: u32,
    /// Further units wanted for a lease.
    pub(super) extra: u32,
    pub(super) patience: Nanos,
    /// The debt, in ticks, of a bucket that has no key.
    pub(super) withheld: u128,
    pub(super) mark: u64,
}

impl Item {
    pub(super) fn new(key: Vec<u8>, terms: Terms) -> Self {
        Self {
            key,
            terms,
            scale: Scale::WHOLE,
            manner: Manner::Plain,
            cost: 0,
            extra: 0,
            patience: 0,
            withheld: 0,
            mark: 0,
        }
    }

    fn pack(&self, out: &mut Vec<u8>) {
        // The terms are stored as they are sent, so their layout is part of the format.
        let terms = &self.terms;
        out.put_u8(terms.kind as u8);
        out.put_u16_le(terms.segments);
        out.put_u32_le(terms.limit);
        out.put_f64_le(if terms.is_bucket() { 0 } else { terms.period / MICROSECOND } as f64);
        out.put_f64_le(terms.tick());
        out.put_f64_le(terms.interval as f64);
        out.put_f64_le(terms.span().div_ceil(MICROSECOND) as f64);

        let scaled = terms.scaled(self.scale);
        out.put_u8(self.manner as u8);
        out.put_u32_le(self.cost);
        out.put_u32_le(self.extra);
        out.put_u32_le(scaled.limit);
        out.put_f64_le(scaled.interval as f64);
        out.put_f64_le(self.patience as f64);
        out.put_f64_le(self.withheld as f64);
        out.put_f64_le(self.mark as f64);
    }
}

/// A job on the keys at `home`, at `time` or else by Redis's own clock.
pub(super) fn job(
    action: Action,
    home: u16,
    time: Option<Nanos>,
    items: impl IntoIterator<Item = Item>,
) -> Job {
    let items = items.into_iter();
    let count = items.size_hint().0;
    let (mut keys, mut argument) = (Vec::with_capacity(count), Vec::with_capacity(9 + 84 * count));
    argument.put_u8(action as u8);
    argument.put_f64_le(time.map_or(-1.0, |time| (time / MICROSECOND) as f64));
    for item in items {
        item.pack(&mut argument);
        keys.push(item.key);
    }
    Job { keys, argument, home }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Answer {
    pub(super) ruling: Ruling,
    pub(super) standing: Standing,
    /// Set if the cost was taken. It is in Redis's microseconds, and only ever sent back.
    pub(super) mark: Option<u64>,
    /// Units leased beyond the cost.
    pub(super) granted: u32,
    pub(super) limit: u32,
    /// The time until the key's state runs out.
    pub(super) lifetime: Nanos,
}

pub(super) fn answers(reply: &[u8]) -> impl Iterator<Item = Answer> {
    reply.chunks_exact(ANSWER_SIZE).map(|mut packed| {
        let (ruling, taken) = (packed.get_u8(), packed.get_u8() == 1);
        let [granted, used, limit] = [(); 3].map(|()| packed.get_u32_le());
        let [wait, next, mark, lifetime] = [(); 4].map(|()| packed.get_f64_le() as u64);
        Answer {
            ruling: match ruling {
                0 => Ruling::Pass { delay: wait },
                1 => Ruling::Refuse { wait },
                _ => Ruling::Never,
            },
            standing: Standing { used, next },
            mark: taken.then_some(mark),
            granted,
            limit,
            lifetime,
        }
    })
}
