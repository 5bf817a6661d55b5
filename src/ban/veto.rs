//! How a ban refuses a request. `bans_on` gives the bans that could apply to a claim.

use super::list::{KnownBan, Strike};
use super::rule::Bans;
use crate::algorithm::Verdict;
use crate::batch::{Answer, Batch, Cause, Claim};
use crate::clock::Nanos;

/// Whether a binding claim's key is certainly banned. A shadow claim's ban is only noted.
pub(crate) fn cast<'a>(batch: &mut Batch, bans_on: impl Fn(&Claim) -> Option<&'a Bans>) -> bool {
    let mut is_banned = false;
    for charge in &mut batch.charges {
        match find(bans_on(charge), charge, batch.question.now) {
            Some(ban) if ban.is_certain && charge.binds => is_banned = true,
            Some(ban) if ban.is_certain => refuse(&mut charge.answer, ban.time_left),
            _ => {}
        }
    }
    is_banned
}

/// Refuses each claim that was last known to be banned, since Redis may not have been asked, or not
/// have answered. Returns whether that stops the request.
pub(crate) fn apply<'a>(batch: &mut Batch, bans_on: impl Fn(&Claim) -> Option<&'a Bans>) -> bool {
    let mut is_banned = false;
    for charge in &mut batch.charges {
        if let Some(ban) = find(bans_on(charge), charge, batch.question.now) {
            refuse(&mut charge.answer, ban.time_left);
            is_banned |= charge.binds;
        }
    }
    is_banned
}

/// Gives a refusal the wait of any ban that its strike has started or met.
pub(crate) fn apply_strike(answer: &mut Answer, strike: Strike) {
    match strike {
        Strike::Started(length) => {
            refuse(answer, length);
            answer.cause = Cause::NewBan;
        }
        Strike::DuringBan(time_left) => refuse(answer, time_left),
        Strike::Counted | Strike::Dropped => {}
    }
}

/// Refuses for a ban with this much time left, or for as long as the rule itself does.
pub(crate) fn refuse(answer: &mut Answer, time_left: Nanos) {
    answer.shorten_unknown_wait();
    let verdict = match answer.verdict {
        Some(Verdict::Never) => Verdict::Never,
        Some(Verdict::Refuse { wait }) if answer.has_usage() || answer.is_banned() => {
            Verdict::Refuse { wait: wait.max(time_left) }
        }
        _ => Verdict::Refuse { wait: time_left },
    };
    answer.give(verdict, Cause::Ban);
    answer.ban = time_left;
}

fn find(bans: Option<&Bans>, claim: &Claim, now: Nanos) -> Option<KnownBan> {
    bans?.list.find(claim.key, claim.cost, now)
}
