//! Jobs for the script, packed little-endian as `lua/` reads them.

use std::sync::Arc;

use bytes::BufMut;

use super::journal::{Admitted, Deed, Landing, LateCharge, Origin, SentWrites, Write};
use super::keys::Sides;
use super::rule::RedisRule;
use super::slots::Statement;
use super::transport::{Job, Script, Spread};
use crate::algorithm::{Kind, Params, Reserve, Scale};
use crate::ban::BanTerms;
use crate::batch::HoldId;
use crate::clock::{MICROSECOND, Nanos};
use crate::key::{KeyHash, random_hasher};

const SOURCE: &str = concat!(
    include_str!("lua/constants.lua"),
    include_str!("lua/at_once.lua"),
    include_str!("lua/params.lua"),
    include_str!("lua/window.lua"),
    include_str!("lua/state.lua"),
    include_str!("lua/beside.lua"),
    include_str!("lua/history.lua"),
    include_str!("lua/excuses.lua"),
    include_str!("lua/ban.lua"),
    include_str!("lua/alert.lua"),
    include_str!("lua/slots.lua"),
    include_str!("lua/convert.lua"),
    include_str!("lua/amend.lua"),
    include_str!("lua/write_back.lua"),
    include_str!("lua/decide.lua"),
    include_str!("lua/main.lua"),
);
const HEADER_SIZE: usize = 17;
/// Without any calendar or terms of a ban.
const ITEM_SIZE: usize = 108;

pub(super) fn script() -> Script {
    Script::new(SOURCE)
}

/// A random number that Lua's 53 bits hold exactly, with room to count on from it.
pub(super) fn random_id() -> u64 {
    random_hasher().hash_one(0) >> 12
}

/// What a job asks the script to do.
#[derive(Debug, Clone, Copy)]
pub(super) enum Operation {
    /// A charge whose items are all [usual](Item::is_usual), which the script may admit at once.
    UsualCharge = 0,
    /// Take every item or none.
    Charge = 1,
    DryRun = 2,
    Reset = 4,
    /// Add the cost to the units that are waiting for a bucket.
    Join = 5,
    Leave = 6,
    /// Run every command once, on a key that holds no count.
    TryCommands = 7,
    /// Count a refusal towards a ban.
    Strike = 8,
    SetBan = 9,
    /// Mark the thresholds that a key's settled usage has reached.
    ClaimAlerts = 10,
    /// Say what this node holds under caps in flight, and renew that.
    StateSlots = 11,
}

/// What a charge's job does with an item.
#[derive(Debug, Clone, Copy)]
pub(super) enum Effect {
    Take = 0,
    Check = 1,
    Overdraw = 2,
    /// It is there only for its ban.
    Uncounted = 3,
}

/// One key's part of a job.
pub(super) struct Item {
    pub(super) key: Vec<u8>,
    pub(super) hash_tag: u16,
    pub(super) sides: Sides,
    pub(super) params: Params,
    pub(super) scale: Scale,
    /// The share of the limit that it may not use.
    pub(super) kept: Reserve,
    /// Whether its refusal stops the job.
    pub(super) binds: bool,
    pub(super) is_as_found: bool,
    /// Whether an open request is listed in the excuses even if the key has no ban.
    pub(super) is_always_listed: bool,
    pub(super) effect: Effect,
    /// For a job that changes the key's ban.
    pub(super) terms: Option<BanTerms>,
    /// For a job that claims alerts.
    pub(super) shares: Vec<f64>,
    /// For a cap in flight.
    pub(super) statement: Option<Statement>,
    /// For a strike: the most that the key can be using for the refused cost to fit.
    pub(super) room: Option<u32>,
    /// The units that must fit, and those that are then taken.
    pub(super) cost: u32,
    pub(super) units: u32,
    /// Further units wanted for a lease.
    pub(super) extra: u32,
    pub(super) max_delay: Nanos,
    /// The debt, in ticks, of a bucket that has no key.
    pub(super) withheld: u128,
    /// How late it is for its turn.
    pub(super) late: Nanos,
    pub(super) hold: Option<HoldId>,
}

impl Item {
    /// A check of nothing.
    pub(super) fn new(key: Vec<u8>, hash_tag: u16, params: Params) -> Self {
        Self {
            key,
            hash_tag,
            sides: Sides::default(),
            params,
            scale: Scale::WHOLE,
            kept: Reserve::NONE,
            binds: true,
            is_as_found: false,
            is_always_listed: false,
            effect: Effect::Check,
            terms: None,
            shares: Vec::new(),
            statement: None,
            room: None,
            cost: 0,
            units: 0,
            extra: 0,
            max_delay: 0,
            withheld: 0,
            late: 0,
            hold: None,
        }
    }

    /// Whether it is a plain cost to a token bucket or a fixed window, with nothing else to be done.
    fn is_usual(&self) -> bool {
        let has_usual_params = match self.params.kind {
            Kind::TokenBucket => self.withheld == 0,
            Kind::FixedWindow => true,
            _ => false,
        };
        has_usual_params
            && matches!(self.effect, Effect::Take)
            && self.sides.bits() == 0
            && self.scale.is_whole()
            && self.kept == Reserve::NONE
            && self.cost > 0
            && (self.units, self.extra, self.late) == (self.cost, 0, 0)
    }

    fn pack(&self, now: Nanos, out: &mut Vec<u8>) {
        pack_params(&self.params, out);
        let scaled = self.params.scaled(self.scale).less(self.kept);
        // The script would otherwise have to read the kind and the tick out of the params.
        out.put_u8(self.params.kind as u8);
        out.put_u8(
            u8::from(!self.binds)
                | u8::from(self.is_as_found) << 1
                | u8::from(self.is_always_listed) << 2,
        );
        out.put_u8(self.effect as u8);
        out.put_u8(self.sides.bits());

        for number in [self.cost, self.units, self.extra, self.room.unwrap_or(scaled.limit)] {
            out.put_u32_le(number);
        }
        out.put_f64_le(self.params.tick());
        out.put_f64_le(scaled.interval as f64);
        out.put_f64_le(self.max_delay as f64);
        out.put_f64_le(self.withheld as f64);
        out.put_f64_le(self.late as f64);
        out.put_f64_le(self.hold.map_or(0, HoldId::get) as f64);

        if let Some(Statement { holder, number, released, since, least, most }) = self.statement {
            return pack_numbers(&[holder, number, released, since, least, most], out);
        }
        if !self.shares.is_empty() {
            return pack_string(out, |out| self.shares.iter().for_each(|&it| out.put_f64_le(it)));
        }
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

fn pack_numbers(numbers: &[u64], out: &mut Vec<u8>) {
    pack_string(out, |out| numbers.iter().for_each(|&number| out.put_f64_le(number as f64)));
}

/// Packs what `fill` adds as one string of under 256 bytes, with its length first.
fn pack_string(out: &mut Vec<u8>, fill: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.put_u8(0);
    fill(out);
    out[start] = (out.len() - start - 1) as u8;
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

/// A node's late writes to one key, to be made before the rest of a job.
pub(super) struct WriteBack {
    pub(super) remote: Arc<RedisRule>,
    pub(super) key: KeyHash,
    /// Names the marker.
    pub(super) node: u64,
    pub(super) writes: Vec<Write>,
    /// Whether Redis has been out since the oldest of them.
    pub(super) is_delayed: bool,
    pub(super) now: Nanos,
}

impl WriteBack {
    pub(super) fn sent(&self) -> SentWrites {
        SentWrites {
            key: self.remote.key(self.key),
            last_number: self.writes.last().map_or(0, |write| write.number),
            landings: self.charges().map(|charge| charge.landing.clone()).collect(),
        }
    }

    fn charges(&self) -> impl Iterator<Item = &LateCharge> {
        self.writes.iter().filter_map(|write| match &write.deed {
            Deed::Charge(charge) => Some(&**charge),
            _ => None,
        })
    }

    /// `date` is the node's, for calendars.
    fn pack(&self, date: Nanos, out: &mut Vec<u8>, keys: &mut Vec<Vec<u8>>) {
        let Self { remote, key, .. } = self;
        let params = self.charges().next().map_or(&remote.params, |charge| &charge.params);
        let sides = remote.sides_for_amending(*key);
        pack_params(params, out);
        out.put_f64_le(remote.withheld(params, self.now) as f64);
        out.put_u8(sides.bits());
        out.put_u8(self.is_delayed.into());
        out.put_u16_le(self.writes.len() as u16);
        self.writes.iter().for_each(|write| self.pack_write(write, date, out));

        keys.push(remote.names.of(*key));
        keys.extend(sides.into_keys());
        keys.push(remote.names.marker(*key, self.node));
    }

    fn pack_write(&self, write: &Write, date: Nanos, out: &mut Vec<u8>) {
        let (kind, units, stretch) = match write.deed {
            Deed::Charge(ref charge) => (1, charge.units, charge.stretch),
            Deed::Refund { units, stretch, .. } => (2, units, stretch),
            Deed::GiveBack { units, stretch } => (3, units, stretch),
            Deed::Excuse { units, .. } => (4, units, 1.0),
        };
        // Other nodes' writes may have landed since, and a refund as of then would take their units.
        let is_made_now = self.is_delayed && matches!(write.deed, Deed::Refund { .. });
        let age = if is_made_now { 0 } else { self.age(write.at) };
        out.put_u8(kind);
        let least_age = self.age(write.grown_at) as f64;
        for number in [write.number as f64, units.into(), age as f64, least_age, stretch] {
            out.put_f64_le(number);
        }

        pack_string(out, |out| match &write.deed {
            Deed::Charge(charge) => {
                self.pack_charge(charge, date.saturating_sub(age * MICROSECOND), out);
            }
            Deed::Refund { origin, .. } => {
                let Landing { mark, stamp } = match origin {
                    Origin::Redis(landing) => *landing,
                    Origin::Journal { number, landing } => {
                        landing.get().copied().unwrap_or(Landing { mark: *number, stamp: 0 })
                    }
                };
                out.put_f64_le(mark as f64);
                out.put_f64_le(stamp as f64);
            }
            Deed::GiveBack { .. } => {}
            Deed::Excuse { hold, firm, .. } => {
                out.put_f64_le(hold.get() as f64);
                out.put_f64_le((*firm).into());
            }
        });
    }

    /// `date` is the node's when the charge was made.
    fn pack_charge(&self, charge: &LateCharge, date: Nanos, out: &mut Vec<u8>) {
        pack_params(&charge.params, out);
        pack_string(out, |out| charge.replaces.iter().for_each(|params| pack_params(params, out)));
        out.put_u8(charge.is_admission.into());
        out.put_f64_le(match charge.admitted {
            Admitted::InRedis(time) => time as f64,
            Admitted::Here(time) => -1.0 - self.age(time) as f64,
        });
        let still_counting = charge.still_counting(self.now).filter(|_| self.is_delayed);
        out.put_f64_le(still_counting.unwrap_or(-1.0));
        pack_calendar(&charge.params, date, out);
    }

    /// In microseconds.
    fn age(&self, moment: Nanos) -> u64 {
        (self.now / MICROSECOND).saturating_sub(moment / MICROSECOND)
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

/// A job with at least one item. Its `write_backs` are to the keys of its items.
pub(super) fn job(
    action: Operation,
    time: Time,
    items: impl IntoIterator<Item = Item, IntoIter: ExactSizeIterator>,
    write_backs: &[WriteBack],
) -> Job {
    let items = items.into_iter();
    let mut keys = Vec::with_capacity(items.len());
    let mut argument = Vec::with_capacity(HEADER_SIZE + ITEM_SIZE * items.len());
    argument.resize(HEADER_SIZE, 0);
    let (date, given) = match time {
        Time::Redis(date) => (date, -1.0),
        Time::Given(now) => (now, (now / MICROSECOND) as f64),
    };

    let mut hash_tag = None;
    let mut spread = Spread::OneKey;
    let mut is_usual = matches!(action, Operation::Charge) && write_backs.is_empty();
    for item in items {
        is_usual &= item.is_usual();
        spread = spread.max(match hash_tag.get_or_insert(item.hash_tag) {
            _ if keys.is_empty() => Spread::OneKey,
            first if *first == item.hash_tag => Spread::OneTag,
            _ => Spread::Tags,
        });
        item.pack(date, &mut argument);
        keys.push(item.key);
        keys.extend(item.sides.into_keys());
    }

    let item_keys = keys.len();
    let items_end = argument.len();
    write_backs.iter().for_each(|write_back| write_back.pack(date, &mut argument, &mut keys));

    let mut header = &mut argument[..HEADER_SIZE];
    header.put_u8(if is_usual { Operation::UsualCharge } else { action } as u8);
    header.put_f64_le(given);
    header.put_u16_le(item_keys as u16);
    header.put_u16_le(keys.len() as u16);
    header.put_u32_le(items_end as u32);
    Job::new(hash_tag.unwrap_or(0), spread, keys, argument)
}
