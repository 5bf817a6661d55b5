//! One request of a log, and the bytes that stand for it while it is sorted.

use std::borrow::Cow;
use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use bytes::{Buf, BufMut};

/// Since the Unix epoch.
pub(super) type Micros = u64;
pub(super) const SECOND: Micros = 1_000_000;

/// The index of `X-Forwarded-For` among the headers that are kept.
pub(super) const FORWARDED_FOR: u8 = 0;

/// One request, as a log has it.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Record<'a> {
    pub(super) time: Micros,
    pub(super) peer: Peer<'a>,
    pub(super) method: Cow<'a, [u8]>,
    pub(super) target: Cow<'a, [u8]>,
    /// Zero if there was none.
    pub(super) status: u16,
    /// Each by its index among the headers that are kept.
    pub(super) headers: Vec<(u8, Cow<'a, [u8]>)>,
}

/// Who a log says made the connection.
#[derive(Debug, Default, PartialEq)]
pub(super) enum Peer<'a> {
    #[default]
    Unknown,
    Address(IpAddr),
    /// From a server that looks up its clients' names.
    Name(Cow<'a, [u8]>),
}

pub(super) fn system_time(time: Micros) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_micros(time)
}

impl<'a> Record<'a> {
    pub(super) fn header(&self, index: u8) -> Option<&[u8]> {
        self.headers.iter().find(|(it, _)| *it == index).map(|(_, value)| &**value)
    }

    pub(super) fn into_owned(self) -> Record<'static> {
        let owned = |text: Cow<[u8]>| Cow::Owned(text.into_owned());
        Record {
            time: self.time,
            peer: match self.peer {
                Peer::Unknown => Peer::Unknown,
                Peer::Address(address) => Peer::Address(address),
                Peer::Name(name) => Peer::Name(owned(name)),
            },
            method: owned(self.method),
            target: owned(self.target),
            status: self.status,
            headers: self.headers.into_iter().map(|(index, text)| (index, owned(text))).collect(),
        }
    }

    /// All but the time, which the sort keeps.
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_u16(self.status);
        match &self.peer {
            Peer::Unknown => out.put_u8(0),
            Peer::Address(IpAddr::V4(address)) => {
                out.put_u8(1);
                out.put_u32(address.to_bits());
            }
            Peer::Address(IpAddr::V6(address)) => {
                out.put_u8(2);
                out.put_u128(address.to_bits());
            }
            Peer::Name(name) => {
                out.put_u8(3);
                put_text(out, name);
            }
        }

        put_text(out, &self.method);
        put_text(out, &self.target);
        for (index, value) in &self.headers {
            out.put_u8(*index);
            put_text(out, value);
        }
    }

    pub(super) fn decode(time: Micros, mut bytes: &'a [u8]) -> Self {
        let status = bytes.get_u16();
        let peer = match bytes.get_u8() {
            1 => Peer::Address(IpAddr::V4(bytes.get_u32().into())),
            2 => Peer::Address(IpAddr::V6(bytes.get_u128().into())),
            3 => Peer::Name(get_text(&mut bytes).into()),
            _ => Peer::Unknown,
        };
        let method = get_text(&mut bytes).into();
        let target = get_text(&mut bytes).into();
        let mut headers = Vec::new();
        while !bytes.is_empty() {
            headers.push((bytes.get_u8(), get_text(&mut bytes).into()));
        }
        Self { time, peer, method, target, status, headers }
    }
}

fn put_text(out: &mut Vec<u8>, text: &[u8]) {
    out.put_u32(text.len() as u32);
    out.extend_from_slice(text);
}

fn get_text<'a>(bytes: &mut &'a [u8]) -> &'a [u8] {
    let length = bytes.get_u32() as usize;
    bytes.split_off(..length).unwrap_or_default()
}
