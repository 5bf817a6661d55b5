//! What the script says of each item of a job.

use bytes::Buf;

use crate::alert::Levels;
use crate::algorithm::{Usage, Verdict};
use crate::batch::Admission;
use crate::clock::{MICROSECOND, Nanos};

const ANSWER_SIZE: usize = 58;
const MARK_SIZE: usize = 8;

/// One item's answer.
#[derive(Debug, Clone, Copy)]
pub(super) struct ScriptAnswer {
    pub(super) verdict: Verdict,
    pub(super) usage: Usage,
    /// Whether the item was admitted or, for a strike, started a ban.
    pub(super) is_taken: bool,
    /// Whether the key is in other params than the item's, and was left in them.
    pub(super) is_in_other_params: bool,
    /// When the key's state runs out. It is in Redis's microseconds, and only ever sent back.
    pub(super) mark: u64,
    /// The time until then.
    pub(super) lifetime: Nanos,
    /// Units leased beyond the cost.
    pub(super) granted: u32,
    /// For a refusal: the units of the open requests that Redis lists, on all nodes. Under a cap, the
    /// slots of nodes that may have died.
    pub(super) open: u32,
    /// For a claim of alerts: the levels that have fired, and those of them that this claim has won.
    pub(super) levels: (Levels, Levels),
    /// Whether Redis has listed it as open, and so must be told when it ends.
    pub(super) is_listed: bool,
    /// Under a cap: whether the node holds slots, and Redis had no lease for them.
    pub(super) is_forgotten: bool,
    pub(super) limit: u32,
    /// The units that are waiting for the key, on all nodes.
    pub(super) announced: u32,
    /// The time that the key's ban has left.
    pub(super) ban: Nanos,
}

impl ScriptAnswer {
    /// `stamp` is its job's.
    pub(super) fn admission(&self, stamp: u64) -> Admission {
        Admission { time: self.time(), stamp, is_listed: self.is_listed }
    }

    /// When it was given, in Redis's microseconds.
    pub(super) fn time(&self) -> u64 {
        self.mark.saturating_sub((self.lifetime + MICROSECOND / 2) / MICROSECOND)
    }
}

/// One for each item. Whatever follows those is not to be read as answers.
pub(super) fn answers(reply: &[u8]) -> impl Iterator<Item = ScriptAnswer> {
    reply.chunks_exact(ANSWER_SIZE).map(|mut packed| {
        let [verdict, flags] = [(); 2].map(|()| packed.get_u8());
        let [units, used, limit, announced] = [(); 4].map(|()| packed.get_u32_le());
        let [wait, next, mark, lifetime, ban] = [(); 5].map(|()| packed.get_f64_le() as u64);
        let is_taken = flags & 1 != 0;
        ScriptAnswer {
            verdict: match verdict {
                0 => Verdict::Pass { delay: wait },
                1 => Verdict::Refuse { wait },
                _ => Verdict::Never,
            },
            usage: Usage { used, next },
            is_taken,
            is_in_other_params: flags & 2 != 0,
            mark,
            lifetime,
            granted: if is_taken { units } else { 0 },
            open: if is_taken { 0 } else { units },
            levels: ((units >> Levels::BITS) as Levels, units as Levels),
            is_listed: flags & 4 != 0,
            is_forgotten: flags & 8 != 0,
            limit,
            announced,
            ban,
        }
    })
}

/// The marks of a job's last `count` late charges, which end its reply.
pub(super) fn marks(reply: &[u8], count: usize) -> impl Iterator<Item = u64> {
    let packed = &reply[reply.len().saturating_sub(count * MARK_SIZE)..];
    packed.chunks_exact(MARK_SIZE).map(|mut mark| mark.get_f64_le().ceil() as u64)
}
