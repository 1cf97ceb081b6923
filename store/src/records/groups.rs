//! Stores a rollout's moves in groups, so that its record stays small.
//!
//! Nearly all the devices of a rollout make the same move, and end alike. A group says that once,
//! and lists their names. So a device costs little more than its name, and 10,000 of them fit in
//! one value of etcd.

use std::collections::HashMap;

use p3_tables::ReleaseId;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Move, MoveState, Version};

/// Each device may fail in its own words. Past this many groups, those are not kept.
const MOST_DETAILED: usize = 256;
const NOT_KEPT: &str = "too many devices gave reasons for this one's to be kept";

#[derive(Serialize, Deserialize)]
struct Group {
    /// In format 1 each move stands alone, and has this in place of `devices`.
    #[serde(default, skip_serializing)]
    device: Option<String>,
    #[serde(default)]
    devices: Vec<String>,
    from: Option<ReleaseId>,
    to: Version,
    state: MoveState,
    detail: String,
    canary: bool,
}

pub fn serialize<S: Serializer>(moves: &[Move], serializer: S) -> Result<S::Ok, S::Error> {
    let (mut groups, mut places) = (Vec::<Group>::new(), HashMap::new());
    for &Move { ref device, from, ref to, state, ref detail, canary } in moves {
        let key = |detail| (from, to, state, detail, canary);
        let mut detail = detail.as_str();
        if groups.len() >= MOST_DETAILED && !detail.is_empty() && !places.contains_key(&key(detail))
        {
            detail = NOT_KEPT;
        }
        let place = *places.entry(key(detail)).or_insert_with(|| {
            let (to, detail) = (to.clone(), detail.to_owned());
            groups.push(Group {
                device: None,
                devices: Vec::new(),
                from,
                to,
                state,
                detail,
                canary,
            });
            groups.len() - 1
        });
        groups[place].devices.push(device.clone());
    }
    groups.serialize(serializer)
}

pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Move>, D::Error> {
    let mut moves = Vec::new();
    for Group { device, devices, from, to, state, detail, canary } in
        Vec::deserialize(deserializer)?
    {
        moves.extend(device.into_iter().chain(devices).map(|device| Move {
            device,
            from,
            to: to.clone(),
            state,
            detail: detail.clone(),
            canary,
        }));
    }
    moves.sort_by(|one, other| one.device.cmp(&other.device));
    Ok(moves)
}
