//! Says what each head writes to the result, in P4's names.

use std::collections::BTreeMap;

use p3_tables::model::{HeadIndex, Segment, Source};
use p3_tables::view::{HeadWrites, Held, Item, ItemId, ItemKind, View};
use p3_tables::{Bits, Format};

use super::node::Node;
use super::symbol::{Bit, Symbol};
use crate::machine::{Machine, Shown, SlotId};

/// Where a result finds `symbol`, unless it needs a register.
fn without_register(symbol: &Symbol) -> Option<Held> {
    match symbol {
        Symbol::Wire(wire) => match (wire.as_constant(), wire.bits().last()) {
            (Some(value), _) => Some(Held::Constant(value.to_u64_digits())),
            (None, Some(&Bit::Packet(offset))) if wire.is_run() => {
                Some(Held::Packet(Segment { source: Source::Packet, offset, width: wire.width() }))
            }
            _ => None,
        },
        Symbol::Sum(_) | Symbol::Flag(..) => None,
        Symbol::Bytes(offset, count) => Some(Held::Bytes(*offset, *count)),
        Symbol::Length(width) => Some(Held::Length(*width)),
        Symbol::Unknown(_) => Some(Held::NotComputed),
    }
}

/// What `node` shows by way of a register.
pub(super) fn in_registers(node: &Node) -> impl Iterator<Item = (SlotId, &Symbol)> {
    let shown = node.shown.iter().filter_map(|(slot, symbol)| Some((*slot, symbol.as_ref()?)));
    shown.filter(|(_, symbol)| without_register(symbol).is_none())
}

pub(super) struct ViewBuilder {
    /// Only what some node gives a value is an item. So a field that only controls use changes no release.
    ids: BTreeMap<SlotId, ItemId>,
    view: View,
}

impl ViewBuilder {
    pub fn new(machine: &Machine, nodes: &[Node]) -> Self {
        let given =
            nodes.iter().flat_map(|node| &node.shown).filter(|(_, symbol)| symbol.is_some());
        let mut ids: BTreeMap<SlotId, ItemId> = given.map(|(slot, _)| (*slot, ItemId(0))).collect();
        let mut view =
            View { parameter: machine.headers.to_string(), items: Vec::new(), heads: Vec::new() };
        for (slot, id) in &mut ids {
            let slot = machine.slot(*slot);
            *id = ItemId(view.items.len() as u32);
            let suits = |format: &Format| format.width().is_none_or(|width| width == slot.width);
            view.items.push(Item {
                name: slot.name.clone(),
                kind: match slot.shown {
                    Shown::Header => ItemKind::Header,
                    Shown::Field => ItemKind::Field,
                    Shown::Value | Shown::Hidden => ItemKind::Value,
                },
                width: (!slot.is_varbit).then_some(slot.width),
                format: slot
                    .format
                    .filter(suits)
                    .unwrap_or(Format::default_for(slot.width.max(Bits(1)))),
                members: slot.members.iter().map(ToString::to_string).collect(),
            });
        }
        Self { ids, view }
    }

    /// Adds what `node` shows. `register` names the register of a slot.
    pub fn add(
        &mut self,
        layer: usize,
        head: HeadIndex,
        node: &Node,
        register: impl Fn(SlotId) -> String,
    ) {
        let write = |(slot, symbol): (&SlotId, &Option<Symbol>)| {
            let held = symbol.as_ref().map(|symbol| {
                without_register(symbol).unwrap_or_else(|| Held::Register(register(*slot)))
            });
            Some((*self.ids.get(slot)?, held.unwrap_or(Held::Nothing)))
        };
        let writes: Vec<_> = node.shown.iter().filter_map(write).collect();
        self.view.heads.extend((!writes.is_empty()).then_some(HeadWrites { layer, head, writes }));
    }

    pub fn finish(self) -> View {
        self.view
    }
}
