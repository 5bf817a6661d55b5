//! The fixed parts of format 1, and the reading of its fields. Numbers are little-endian.

use std::fmt;

use siphasher::sip::SipHasher13;

use crate::algorithm::PackedState;
use crate::clock::Nanos;

pub(super) const MAGIC: [u8; 8] = *b"weirsave";
pub(super) const VERSION: u32 = 1;
/// The time, the skew and the checksum.
pub(super) const TRAILER_SIZE: usize = 24;
pub(super) const PACKED_SIZE: usize = 12;

/// The first byte of each record. All but a rule belong to the last rule.
pub(super) mod record {
    pub(in crate::store::memory::saved) const RULE: u8 = 1;
    pub(in crate::store::memory::saved) const PLAN: u8 = 2;
    pub(in crate::store::memory::saved) const COUNT: u8 = 3;
    pub(in crate::store::memory::saved) const COUNT_IN_PLAN: u8 = 4;
    pub(in crate::store::memory::saved) const CARRIED_COUNT: u8 = 5;
    pub(in crate::store::memory::saved) const BAN: u8 = 6;
    pub(in crate::store::memory::saved) const REFUSALS: u8 = 7;
    pub(in crate::store::memory::saved) const ALERTS: u8 = 8;
    pub(in crate::store::memory::saved) const OPEN_REQUEST: u8 = 9;
}

/// SipHash-1-3 with a key of zeros.
pub(super) fn checksum() -> SipHasher13 {
    SipHasher13::new()
}

/// Why a file cannot be used.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Unreadable {
    Damaged(&'static str),
    LaterVersion(u32),
}

impl fmt::Display for Unreadable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Damaged(fault) => write!(f, "it is damaged: {fault}"),
            Self::LaterVersion(version) => {
                write!(f, "it is from a later release, in format {version}")
            }
        }
    }
}

pub(super) fn require(holds: bool, fault: &'static str) -> Result<(), Unreadable> {
    if holds { Ok(()) } else { Err(Unreadable::Damaged(fault)) }
}

/// The bytes that have yet to be read.
pub(super) struct Input<'a>(pub(super) &'a [u8]);

impl<'a> Input<'a> {
    const TOO_SHORT: Unreadable = Unreadable::Damaged("it ends too soon");

    pub(super) fn bytes<const N: usize>(&mut self) -> Result<[u8; N], Unreadable> {
        let (bytes, rest) = self.0.split_first_chunk().ok_or(Self::TOO_SHORT)?;
        self.0 = rest;
        Ok(*bytes)
    }

    pub(super) fn u8(&mut self) -> Result<u8, Unreadable> {
        self.bytes().map(u8::from_le_bytes)
    }

    pub(super) fn u32(&mut self) -> Result<u32, Unreadable> {
        self.bytes().map(u32::from_le_bytes)
    }

    pub(super) fn u64(&mut self) -> Result<u64, Unreadable> {
        self.bytes().map(u64::from_le_bytes)
    }

    pub(super) fn flag(&mut self) -> Result<bool, Unreadable> {
        let byte = self.u8()?;
        require(byte <= 1, "a flag is neither 0 nor 1")?;
        Ok(byte == 1)
    }

    /// A moment or a length of time, to which any other can be added.
    pub(super) fn time(&mut self) -> Result<Nanos, Unreadable> {
        let time = self.u64()?;
        require(time <= Nanos::MAX / 2, "a time is out of range")?;
        Ok(time)
    }

    pub(super) fn packed(&mut self) -> Result<PackedState, Unreadable> {
        let mut wide = [0; 16];
        wide[..PACKED_SIZE].copy_from_slice(&self.bytes::<PACKED_SIZE>()?);
        Ok(PackedState::from_le_bytes(wide))
    }

    pub(super) fn text(&mut self) -> Result<&'a str, Unreadable> {
        let length = self.bytes().map(u16::from_le_bytes)?;
        let text = self.0.split_off(..length.into()).ok_or(Self::TOO_SHORT)?;
        str::from_utf8(text).map_err(|_| Unreadable::Damaged("a name is not UTF-8"))
    }
}

/// A name has at most 512 bytes.
pub(super) fn put_text(text: &str, out: &mut Vec<u8>) {
    out.extend((text.len() as u16).to_le_bytes());
    out.extend(text.as_bytes());
}
