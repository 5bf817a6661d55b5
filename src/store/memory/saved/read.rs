//! Reads a file whole, or says why not. A right checksum is not trusted: every figure is held to the
//! bounds that the arithmetic relies on.

use std::collections::BTreeMap;
use std::num::NonZero;

use super::format::{self, Input, MAGIC, TRAILER_SIZE, Unreadable, VERSION, record, require};
use super::quota::{self, Zones};
use crate::alert::{Mark, Window};
use crate::algorithm::{BoxedState, Carried, Entries, Params};
use crate::ban::{BanContents, BanRecord};
use crate::clock::{END_OF_TIME, Nanos};
use crate::key::{KeyHash, Pairs, Secret};
use crate::store::memory::entry::Entry;
use crate::store::memory::shard::SavedHold;

/// All that a file holds.
pub(super) struct Contents {
    pub(super) secret: Secret,
    /// When it was written, by its store's clock.
    pub(super) time: Nanos,
    /// How far that was ahead of the date.
    pub(super) skew: Nanos,
    pub(super) rules: BTreeMap<String, RuleContents>,
}

/// One rule's part of a file.
pub(super) struct RuleContents {
    pub(super) is_keyed: bool,
    pub(super) has_shadow_bans: bool,
    pub(super) born: Nanos,
    pub(super) params: Params,
    pub(super) has_plans: bool,
    /// As a shard with those params holds them. Of two for one key, the later stands.
    pub(super) entries: Vec<Entry>,
    pub(super) holds: Pairs<SavedHold>,
    pub(super) bans: BanContents,
    pub(super) alerts: Pairs<Vec<Mark>>,
}

pub(super) fn read(file: &[u8]) -> Result<Contents, Unreadable> {
    let mut input = Input(file);
    require(input.bytes()? == MAGIC, "it does not begin as a saved store does")?;
    match input.u32()? {
        VERSION => {}
        0 => return Err(Unreadable::Damaged("its format is 0")),
        later => return Err(Unreadable::LaterVersion(later)),
    }
    let secret = input.bytes()?;

    let (records, trailer) = input.0.split_at(input.0.len().saturating_sub(TRAILER_SIZE));
    let mut trailer = Input(trailer);
    let time = trailer.u64()?;
    let skew = trailer.u64()?;
    let checksum = trailer.u64()?;
    let summed = &file[..file.len() - size_of_val(&checksum)];
    require(format::checksum().hash(summed) == checksum, "its checksum is wrong")?;
    require(time <= END_OF_TIME && skew <= time, "its time is out of range")?;

    let mut decoder = Decoder { input: Input(records), zones: Zones::new(), plans: Vec::new() };
    let mut rules = BTreeMap::new();
    while !decoder.input.0.is_empty() {
        let (name, rule) = decoder.rule()?;
        require(rules.insert(name.to_owned(), rule).is_none(), "two rules have one name")?;
    }
    Ok(Contents { secret, time, skew, rules })
}

/// The records that have yet to be read, and what they can refer to.
struct Decoder<'a> {
    input: Input<'a>,
    zones: Zones<'a>,
    /// The present rule's quotas, by number.
    plans: Vec<Params>,
}

impl<'a> Decoder<'a> {
    fn rule(&mut self) -> Result<(&'a str, RuleContents), Unreadable> {
        require(self.input.u8()? == record::RULE, "a record belongs to no rule")?;
        let name = self.input.text()?;
        let mut rule = RuleContents {
            is_keyed: self.input.flag()?,
            has_shadow_bans: self.input.flag()?,
            born: self.input.u64()?,
            params: quota::read(&mut self.input, &mut self.zones)?,
            has_plans: false,
            entries: Vec::new(),
            holds: Vec::new(),
            bans: BanContents::default(),
            alerts: Vec::new(),
        };
        require(rule.born <= END_OF_TIME, "a rule's time is out of range")?;

        self.plans = vec![rule.params];
        while self.input.0.first().is_some_and(|&kind| kind != record::RULE) {
            self.record(&mut rule)?;
        }
        rule.has_plans = self.plans.len() > 1;
        Ok((name, rule))
    }

    fn record(&mut self, rule: &mut RuleContents) -> Result<(), Unreadable> {
        let kind = self.input.u8()?;
        if kind == record::PLAN {
            self.plans.push(quota::read(&mut self.input, &mut self.zones)?);
            return Ok(());
        }

        let key = KeyHash::from_short(self.input.u64()?, self.input.bytes()?);
        match kind {
            record::COUNT | record::COUNT_IN_PLAN | record::CARRIED_COUNT => {
                rule.entries.push(Entry::holding(key.into(), self.count(kind)?, &rule.params));
            }
            record::BAN => {
                let input = &mut self.input;
                let ban = BanRecord::new(input.time()?, input.time()?, input.time()?);
                rule.bans.bans.push((key, ban));
            }
            // One more must still fit their total.
            record::REFUSALS => {
                rule.bans.refusals.push((key, self.timed_units(u32::MAX / 2)?.into()))
            }
            record::ALERTS => rule.alerts.push((key, self.marks()?)),
            record::OPEN_REQUEST => {
                let firm = self.input.u32()?;
                // A stream's parts can add up to more than a count holds.
                let part = |input: &mut Input| Ok((input.u64()?, input.u32()?));
                let parts = (0..self.input.u32()?).map(|_| part(&mut self.input));
                rule.holds.push((key, SavedHold { firm, parts: parts.collect::<Result<_, _>>()? }));
            }
            _ => return Err(Unreadable::Damaged("a record is of no known kind")),
        }
        Ok(())
    }

    fn count(&mut self, kind: u8) -> Result<BoxedState, Unreadable> {
        let plan = if kind == record::COUNT { 0 } else { self.input.u32()? };
        let params = self.plans.get(plan as usize).copied();
        let params = params.ok_or(Unreadable::Damaged("a count is in no known quota"))?;

        let mut packed = 0;
        let mut list = Entries::default();
        if params.kind.keeps_a_list() {
            for (expiry, units) in self.timed_units(u32::MAX)? {
                list.push(expiry, units);
            }
        } else {
            packed = self.input.packed()?;
            require(params.can_reach(packed), "a count is out of range")?;
        }

        let mut carried = None;
        if kind == record::CARRIED_COUNT {
            let since = self.input.u64()?;
            carried = NonZero::new(self.input.u64()?).map(|until| Carried { since, until });
        }
        Ok(BoxedState::from_parts(params, packed, list, carried))
    }

    /// A list whose units add up to no more than `most`.
    fn timed_units(&mut self, mut most: u32) -> Result<Vec<(Nanos, u32)>, Unreadable> {
        let mut items = Vec::new();
        for _ in 0..self.input.u32()? {
            let expiry = self.input.time()?;
            let units = self.input.u32()?;
            require(units <= most, "a list has too many units")?;
            most -= units;
            items.push((expiry, units));
        }
        Ok(items)
    }

    fn marks(&mut self) -> Result<Vec<Mark>, Unreadable> {
        let input = &mut self.input;
        let mut marks = Vec::new();
        for _ in 0..input.u32()? {
            let share = f64::from_bits(input.u64()?);
            let window = Window { period: input.time()?, limit: input.u32()?, ends: input.time()? };
            marks.push(Mark { share, window });
        }
        Ok(marks)
    }
}
