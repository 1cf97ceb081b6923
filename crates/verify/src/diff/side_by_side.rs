//! Builds two parses so that matching layers read the same bytes, and the solver need not find that
//! out.
//!
//! The layers are first paired. For example, `l2, l3, l4` and `l2, mpls, l3, l4` make four steps,
//! of which the second has only the new release's `mpls`. Then there are two ways to build:
//!
//! - **In lockstep**, when whole results are compared and the layers that share a name stand in the
//!   same order. Only a packet's first difference in its [path](super::questions) matters. Up to
//!   there both parses are at one offset with one header, so after each step the new parse is
//!   simply given the old one's. Layers of one name thus read the same window of bytes.
//! - **Apart**, otherwise. Each parse keeps its own offset and header, and two layers share their
//!   bytes only where they are proved to start at the same place.
//!
//! Invariant: the old parse is exact for every packet. So is the new one when built apart; in
//! lockstep it is exact up to and including the first layer at which the paths differ.

use p3_logic::{Bit, GaveUp};
use p3_tables::Release;

use crate::pipeline::Parse;
use crate::search::Search;

/// The solver conflicts allowed for proving that two layers start at the same place. Running out
/// makes the comparison slower, but not wrong.
const MEETING_CONFLICTS: u64 = 20_000;

/// The index of a layer in the old release, in the new, or in each.
pub(super) type Step = [Option<usize>; 2];

/// The two parses of one unknown packet.
pub(super) struct BothParses<'a> {
    pub old: Parse<'a>,
    pub new: Parse<'a>,
    /// For each of [`Search::starts`], the header that each starts with.
    pub starts: Vec<[Option<&'a str>; 2]>,
    /// The paired layers, if the parses were built in lockstep.
    pub lockstep: Option<Vec<Step>>,
}

/// Builds the parses of the old and the new release. `whole_results` is false if only some parts
/// will be compared, which rules out lockstep. Fails if time runs out.
pub(super) fn build<'a>(
    search: &mut Search,
    releases: [&'a Release; 2],
    starts: Vec<[Option<&'a str>; 2]>,
    whole_results: bool,
) -> Result<BothParses<'a>, GaveUp> {
    for input in releases.iter().flat_map(|release| &release.manifest().inputs) {
        search.input(&input.name, input.bits.width);
    }
    let [mut old, mut new] = [0, 1].map(|side| {
        let own: Vec<_> = starts.iter().map(|pair| pair[side]).collect();
        Parse::new(search, releases[side], &own)
    });
    let name = |side: usize, place: usize| &releases[side].manifest().layers[place].0;
    let counts = releases.map(|release| release.layers().len());
    let by_name = align(counts, |a, b| u32::from(name(0, a) == name(1, b)));
    let has_twin = |a: usize| (0..counts[1]).any(|b| name(0, a) == name(1, b));
    let lockstep = whole_results
        && !by_name.iter().any(|step| matches!(*step, [Some(a), None] if has_twin(a)));
    let steps = match lockstep {
        true => by_name,
        false => align(counts, |a, b| {
            let [ours, theirs] = [(0, a), (1, b)]
                .map(|(side, place)| &releases[side].layers()[place].tables().heads);
            let shared = ours
                .iter()
                .take(16)
                .any(|our| theirs.iter().any(|their| our.protocol == their.protocol));
            u32::from(shared) * (1 + u32::from(name(0, a) == name(1, b)))
        }),
    };
    for step in &steps {
        search.solver.effort().in_time()?;
        let mut rests = [old.rest.clone(), new.rest.clone()];
        if step.iter().all(Option::is_some) && rests[0] != rests[1] {
            let (circuit, [ours, theirs]) = (&mut search.circuit, &rests);
            let arrive = [old.arrives(circuit), new.arrives(circuit)];
            let (apart, either) =
                (!circuit.equal(ours, theirs), circuit.mux_word(arrive[0], ours, theirs));
            if search.solve_within(&[arrive[0], arrive[1], apart], MEETING_CONFLICTS) == Ok(false) {
                search.solver.require_any(&search.circuit, &[!arrive[0], !arrive[1], !apart]);
                rests = [either.clone(), either];
            }
        }
        let (had_same_room, had_same_flags) = (old.room == new.room, old.flags() == new.flags());
        for ((parse, rest), _) in
            [&mut old, &mut new].into_iter().zip(rests).zip(step).filter(|(_, at)| at.is_some())
        {
            parse.step(search, rest);
        }
        if lockstep {
            if had_same_room && (step.contains(&None) || ends_alike(search, &old, &new)) {
                new.room.clone_from(&old.room);
            }
            if had_same_flags && !step.contains(&None) && goes_on_alike(search, &old, &new) {
                new.flags_mut().into_iter().zip(old.flags()).for_each(|(new, old)| *new = old);
            }
            (new.rest, new.header) = (old.rest.clone(), old.header.clone());
        } else {
            adopt_what_is_equal(search, &old, &mut new);
        }
    }
    Ok(BothParses { old, new, starts, lockstep: lockstep.then_some(steps) })
}

/// Whether the last layers of the two, where both record the same header, are proved to leave the
/// same bytes in view. Packets that they treat differently have left the common path.
fn ends_alike(search: &mut Search, old: &Parse<'_>, new: &Parse<'_>) -> bool {
    let Some((ours, theirs)) = old.passes.last().zip(new.passes.last()) else { return true };
    let circuit = &mut search.circuit;
    let differing = ours.heads.iter().filter_map(|head| {
        let twin = theirs.taking(&head.head.protocol)?;
        let differs = !circuit.equal(&head.visible, &twin.visible);
        Some(circuit.all([head.recorded, twin.recorded, differs]))
    });
    let differing: Vec<Bit> = differing.collect();
    let any = circuit.any(differing);
    search.solve_within(&[any], MEETING_CONFLICTS) == Ok(false)
}

/// Whether the two are proved to have the same [flags](Parse::flags) after their last layers, for the
/// packets that those record alike and give the same next header. If they can share their flags, the
/// layers that follow are built from the same gates, and need no proof.
fn goes_on_alike(search: &mut Search, old: &Parse<'_>, new: &Parse<'_>) -> bool {
    let Some((ours, theirs)) = old.passes.last().zip(new.passes.last()) else { return true };
    let circuit = &mut search.circuit;
    let mut goal = vec![!circuit.equal(&old.flags(), &new.flags())];
    for head in &ours.heads {
        let Some(twin) = theirs.taking(&head.head.protocol) else { continue };
        let parts_ways = head.next.differs(circuit, &twin.next);
        goal.push(circuit.equal(&[head.recorded], &[twin.recorded]));
        goal.push(!circuit.and(head.recorded, parts_ways));
    }
    search.solve_within(&goal, MEETING_CONFLICTS) == Ok(false)
}

/// Gives `new` the old parse's bits for what the two are proved to agree on. What follows is then
/// built from the same gates, so each proof stays about one layer.
fn adopt_what_is_equal<'a>(search: &mut Search, old: &Parse<'a>, new: &mut Parse<'a>) {
    let conflicts =
        std::mem::replace(&mut search.solver.effort().conflicts, MEETING_CONFLICTS / 10);
    let mut adopt = |ours: &[Bit], theirs: &mut [Bit]| {
        let differ = !search.circuit.equal(ours, theirs);
        if search.solve(&[differ]) == Ok(false) {
            theirs.copy_from_slice(ours);
        }
    };
    for (ours, theirs) in old.flags().into_iter().zip(new.flags_mut()) {
        adopt(&[ours], std::slice::from_mut(theirs));
    }
    for (header, theirs) in &mut new.header {
        adopt(&[old.pending(header)], std::slice::from_mut(theirs));
    }
    for (reason, theirs) in &mut new.reasons {
        adopt(&[old.is_rejected_for(reason)], std::slice::from_mut(theirs));
    }
    let is_uncut = new.room == new.rest;
    adopt(&old.rest, &mut new.rest);
    if is_uncut {
        new.room.clone_from(&new.rest);
    } else {
        adopt(&old.room, &mut new.room);
    }
    search.solver.effort().conflicts = conflicts;
}

/// Pairs the items of two lists of these lengths, keeping their order, so that the pairs' total
/// `worth` is greatest, as for a longest common subsequence. Every item is in one step, and a pair
/// worth 0 is never made.
fn align([ours, theirs]: [usize; 2], worth: impl Fn(usize, usize) -> u32) -> Vec<Step> {
    let mut best = vec![vec![0; theirs + 1]; ours + 1];
    for (a, b) in (0..ours).rev().flat_map(|a| (0..theirs).rev().map(move |b| (a, b))) {
        best[a][b] = (best[a + 1][b + 1] + worth(a, b)).max(best[a + 1][b]).max(best[a][b + 1]);
    }
    let (mut steps, mut a, mut b) = (Vec::new(), 0, 0);
    while a < ours || b < theirs {
        let paired = a < ours
            && b < theirs
            && worth(a, b) > 0
            && best[a][b] == best[a + 1][b + 1] + worth(a, b);
        let old_only = !paired && a < ours && best[a][b] == best[a + 1][b];
        let step = [(paired || old_only).then_some(a), (!old_only).then_some(b)];
        (a, b) = (a + usize::from(step[0].is_some()), b + usize::from(step[1].is_some()));
        steps.push(step);
    }
    steps
}
