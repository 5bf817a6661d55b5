//! Jobs for the script, and its answers. Both are packed little-endian, as `lua/` reads them.

use bytes::{Buf, BufMut};

use super::over_limit::RuleKey;
use super::transport::{Job, Script};
use crate::algorithm::{Params, Scale, Usage, Verdict};
use crate::clock::{MICROSECOND, Nanos};
use crate::store::bans::BanTerms;
use crate::store::batch::Mode;

const SOURCE: &str = concat!(
    include_str!("lua/params.lua"),
    include_str!("lua/window.lua"),
    include_str!("lua/state.lua"),
    include_str!("lua/convert.lua"),
    include_str!("lua/amend.lua"),
    include_str!("lua/ban.lua"),
    include_str!("lua/decide.lua"),
    include_str!("lua/main.lua"),
);
const HEADER_SIZE: usize = 17;
/// Without any calendar or terms of a ban.
const ITEM_SIZE: usize = 95;
const ANSWER_SIZE: usize = 50;

pub(super) fn script() -> Script {
    Script::new(SOURCE)
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Action {
    /// Take every item or none.
    Charge = 1,
    DryRun = 2,
    Refund = 3,
    Reset = 4,
    /// Add the cost to the units that are waiting for a bucket.
    Join = 5,
    Leave = 6,
    /// Run every command once, on a key that holds no count.
    TryCommands = 7,
    /// Count a refusal towards a ban.
    Strike = 8,
    SetBan = 9,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Role {
    Plain = 0,
    /// Its refusal stops nothing.
    Unbound = 1,
    /// Answer in the params that the key was last counted in.
    AsFound = 2,
}

/// What a charge's job does with an item.
#[derive(Debug, Clone, Copy)]
pub(super) enum Effect {
    Take = 0,
    Check = 1,
    Overdraw = 2,
    GiveBack = 3,
    /// The key is a ban's, and refuses while that lasts.
    Ban = 4,
}

impl From<Mode> for Effect {
    fn from(mode: Mode) -> Self {
        match mode {
            Mode::Ordinary | Mode::Estimate => Self::Take,
            Mode::Check => Self::Check,
            Mode::Unconditional => Self::Overdraw,
            Mode::Refund => Self::GiveBack,
        }
    }
}

/// One key's part of a job.
pub(super) struct Item {
    pub(super) key: Vec<u8>,
    pub(super) params: Params,
    pub(super) scale: Scale,
    pub(super) role: Role,
    pub(super) effect: Effect,
    pub(super) terms: Option<BanTerms>,
    pub(super) cost: u32,
    /// Further units wanted for a lease.
    pub(super) extra: u32,
    pub(super) max_delay: Nanos,
    /// The debt, in ticks, of a bucket that has no key.
    pub(super) withheld: u128,
    /// For a refund its mark, and for a charge how late it is.
    pub(super) time: u64,
}

impl Item {
    pub(super) fn new(key: Vec<u8>, params: Params) -> Self {
        Self {
            key,
            params,
            scale: Scale::WHOLE,
            role: Role::Plain,
            effect: Effect::Take,
            terms: None,
            cost: 0,
            extra: 0,
            max_delay: 0,
            withheld: 0,
            time: 0,
        }
    }

    /// The `terms` are for a job that changes the ban.
    pub(super) fn ban(key: Vec<u8>, terms: Option<BanTerms>) -> Self {
        Self { effect: Effect::Ban, terms, ..Self::new(key, Params::stand_in()) }
    }

    fn pack(&self, now: Nanos, out: &mut Vec<u8>) {
        pack_params(&self.params, out);
        let scaled = self.params.scaled(self.scale);
        // The script would otherwise have to read the kind and the tick out of the params.
        out.put_u8(self.params.kind as u8);
        out.put_u8(self.role as u8);
        out.put_u8(self.effect as u8);
        out.put_u32_le(self.cost);
        out.put_u32_le(self.extra);
        out.put_u32_le(scaled.limit);
        out.put_f64_le(self.params.tick());
        out.put_f64_le(scaled.interval as f64);
        out.put_f64_le(self.max_delay as f64);
        out.put_f64_le(self.withheld as f64);
        out.put_f64_le(self.time as f64);
        let Some(BanTerms { length, refusals, within, longest }) = self.terms else {
            return pack_calendar(&self.params, now, out);
        };
        let [length, within, longest] = [length, within, longest].map(|time| time / MICROSECOND);
        pack_numbers(&[length, refusals.into(), within, longest], out);
    }
}

/// The script knows no calendar. It picks from the boundaries around this node's time, by its own.
fn pack_calendar(params: &Params, now: Nanos, out: &mut Vec<u8>) {
    let Some(calendar) = params.calendar() else { return pack_numbers(&[], out) };
    let boundaries = calendar.boundaries_around(params.period, now);
    pack_numbers(&boundaries.map(|boundary| boundary / MICROSECOND), out);
}

/// As one string, with its length first.
fn pack_numbers(numbers: &[u64], out: &mut Vec<u8>) {
    out.put_u8(size_of_val(numbers) as u8);
    numbers.iter().for_each(|&number| out.put_f64_le(number as f64));
}

/// The params are stored as they are sent, so their layout is part of the format.
fn pack_params(params: &Params, out: &mut Vec<u8>) {
    out.put_u8(params.kind as u8);
    out.put_u16_le(params.segments);
    out.put_u32_le(params.limit);
    out.put_f64_le(if params.kind.is_bucket() { 0 } else { params.period / MICROSECOND } as f64);
    out.put_f64_le(params.tick());
    out.put_f64_le(params.interval as f64);
    out.put_f64_le(params.span().div_ceil(MICROSECOND) as f64);
}

/// What a node admitted on one key without Redis, to be charged before the rest of a job.
pub(super) struct WriteBack {
    pub(super) key: RuleKey,
    pub(super) last_number: u64,
    /// The names in Redis of the key, and of this node's marker for it.
    pub(super) name: Vec<u8>,
    pub(super) marker: Vec<u8>,
    pub(super) params: Params,
    pub(super) withheld: u128,
    pub(super) admitted: Vec<Admitted>,
}

pub(super) struct Admitted {
    pub(super) number: u64,
    /// In a bucket, part of a unit may be left.
    pub(super) units: f64,
    /// The time for which they still count.
    pub(super) lifetime: Nanos,
}

impl WriteBack {
    fn pack(&self, now: Nanos, out: &mut Vec<u8>) {
        pack_params(&self.params, out);
        pack_calendar(&self.params, now, out);
        out.put_f64_le(self.withheld as f64);
        out.put_u16_le(self.admitted.len() as u16);
        for admitted in &self.admitted {
            out.put_f64_le(admitted.number as f64);
            out.put_f64_le(admitted.units);
            out.put_f64_le(admitted.lifetime.div_ceil(MICROSECOND) as f64);
        }
    }
}

/// Whose clock a job goes by.
#[derive(Debug, Clone, Copy)]
pub(super) enum Time {
    /// Redis's own. This is the date on this node, which is taken to be near it.
    Redis(Nanos),
    /// A test's.
    Given(Nanos),
}

/// A job on the keys at `hash_tag`.
pub(super) fn job(
    action: Action,
    hash_tag: u16,
    time: Time,
    items: impl IntoIterator<Item = Item, IntoIter: ExactSizeIterator>,
    write_backs: Vec<WriteBack>,
) -> Job {
    let items = items.into_iter();
    let mut keys = Vec::with_capacity(items.len());
    let mut argument = Vec::with_capacity(HEADER_SIZE + ITEM_SIZE * items.len());
    argument.put_u8(action as u8);
    let (now, given) = match time {
        Time::Redis(now) => (now, -1.0),
        Time::Given(now) => (now, (now / MICROSECOND) as f64),
    };
    argument.put_f64_le(given);
    argument.put_u16_le(items.len() as u16);
    argument.put_u16_le(write_backs.len() as u16);
    argument.put_u32_le(0);
    for item in items {
        item.pack(now, &mut argument);
        keys.push(item.key);
    }
    // The header ends with the place where the items do.
    let items_end = argument.len() as u32;
    argument[HEADER_SIZE - 4..HEADER_SIZE].copy_from_slice(&items_end.to_le_bytes());
    for write_back in write_backs {
        write_back.pack(now, &mut argument);
        keys.extend([write_back.name, write_back.marker]);
    }
    Job::new(hash_tag, keys, argument)
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Answer {
    pub(super) verdict: Verdict,
    pub(super) usage: Usage,
    /// Set if the cost was taken. It is in Redis's microseconds, and only ever sent back.
    pub(super) mark: Option<u64>,
    /// Units leased beyond the cost.
    pub(super) granted: u32,
    pub(super) limit: u32,
    /// The units that are waiting for the key, on all nodes.
    pub(super) announced: u32,
    /// The time until the key's state runs out.
    pub(super) lifetime: Nanos,
}

pub(super) fn answers(reply: &[u8]) -> impl Iterator<Item = Answer> {
    reply.chunks_exact(ANSWER_SIZE).map(|mut packed| {
        let verdict = packed.get_u8();
        let taken = packed.get_u8() == 1;
        let [granted, used, limit, announced] = [(); 4].map(|()| packed.get_u32_le());
        let [wait, next, mark, lifetime] = [(); 4].map(|()| packed.get_f64_le() as u64);
        Answer {
            verdict: match verdict {
                0 => Verdict::Pass { delay: wait },
                1 => Verdict::Refuse { wait },
                _ => Verdict::Never,
            },
            usage: Usage { used, next },
            mark: taken.then_some(mark),
            granted,
            limit,
            announced,
            lifetime,
        }
    })
}
