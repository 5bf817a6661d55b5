//! How a link, a form or a script names a client: by its key's digest, in hex.
//!
//! That holds no secret, and needs no state. For a rule in Redis it is the same on every node.

use http::StatusCode;

use super::fault::AdminFault;
use crate::engine::CompiledRule;
use crate::key::{Digest, KeyHash};

const LENGTH: usize = 44;

pub(super) fn write(rule: &CompiledRule, key: KeyHash) -> String {
    let (bits, hash_tag) = key.to_parts();
    format!("{bits:032x}{hash_tag:04x}{:08x}", rule.store.hasher.mark())
}

pub(super) fn read(rule: &CompiledRule, id: &str) -> Result<KeyHash, AdminFault> {
    let digest = parse(id).ok_or_else(|| AdminFault::bad("that is no client's id"))?;
    digest.under(&rule.store.hasher).ok_or_else(|| {
        let message = "that client's id is from another node, or from before a restart; each node keeps \
                       this rule's counts by itself, so look the client up on this one";
        AdminFault::new(StatusCode::CONFLICT, message)
    })
}

fn parse(id: &str) -> Option<Digest> {
    if id.len() != LENGTH || !id.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return None;
    }
    let bits = u128::from_str_radix(&id[..32], 16).ok()?;
    let hash_tag = u16::from_str_radix(&id[32..36], 16).ok()?;
    let mark = u32::from_str_radix(&id[36..], 16).ok()?;
    Some(Digest { mark, hash: KeyHash::from_parts(bits, hash_tag) })
}
