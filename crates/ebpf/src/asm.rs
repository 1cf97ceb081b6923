//! An assembler for eBPF, with labels. The encodings are those of RFC 9669.
//!
//! [`Assembler::finish`] does three things that the generator then need not think of. It drops code
//! that nothing reaches, which the verifier would refuse. It drops jumps to the next instruction. And
//! it gives a jump that is too far for 16 bits the long form.

/// One of the eleven registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Register(pub u8);

/// Points just past the stack's 512 bytes.
pub(crate) const FRAME: Register = Register(10);

/// A register, or a constant that is sign-extended to 64 bits.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Operand {
    Register(Register),
    Constant(i32),
}

impl From<Register> for Operand {
    fn from(register: Register) -> Self {
        Self::Register(register)
    }
}

impl From<i32> for Operand {
    fn from(constant: i32) -> Self {
        Self::Constant(constant)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operation {
    Add = 0x00,
    Subtract = 0x10,
    Multiply = 0x20,
    Or = 0x40,
    And = 0x50,
    ShiftLeft = 0x60,
    ShiftRight = 0x70,
    Xor = 0xa0,
    Move = 0xb0,
}

/// Unsigned, unless it says otherwise.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Test {
    Equal = 0x10,
    Above = 0x20,
    AtLeast = 0x30,
    Unequal = 0x50,
    Below = 0xa0,
    AtMost = 0xb0,
    SignedBelow = 0xc0,
}

/// Some bytes of memory: 1, 2, 4 or 8 of them, at an offset from a pointer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slot {
    pub base: Register,
    pub offset: i16,
    pub bytes: u8,
}

impl Register {
    pub const fn at(self, offset: i16, bytes: u8) -> Slot {
        Slot { base: self, offset, bytes }
    }
}

impl Slot {
    /// The slot of the same size that lies `count` of them further on.
    pub fn nth(self, count: usize) -> Self {
        Self { offset: self.offset + (count * usize::from(self.bytes)) as i16, ..self }
    }

    fn size_code(self) -> u8 {
        match self.bytes {
            1 => 0x10,
            2 => 0x08,
            4 => 0x00,
            _ => 0x18,
        }
    }
}

/// The kernel's functions that programs call, by their numbers in `<linux/bpf.h>`.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Helper {
    MapLookup = 1,
    Nanoseconds = 5,
    Random = 7,
    TailCall = 12,
    RedirectMap = 51,
    RingReserve = 131,
    RingSubmit = 132,
    XdpLength = 188,
    XdpLoadBytes = 189,
}

/// One instruction, as the kernel takes it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Instruction {
    pub opcode: u8,
    pub destination: u8,
    pub source: u8,
    pub offset: i16,
    pub constant: i32,
}

impl Instruction {
    /// In little-endian order, which is the only one that the generator writes for.
    pub fn to_bytes(self) -> [u8; 8] {
        let ([a, b], [c, d, e, f]) = (self.offset.to_le_bytes(), self.constant.to_le_bytes());
        [self.opcode, self.source << 4 | self.destination, a, b, c, d, e, f]
    }

    fn with(opcode: u8, destination: Register, operand: Operand) -> Self {
        let plain = Self { opcode, destination: destination.0, ..Self::default() };
        match operand {
            Operand::Register(source) => Self { opcode: opcode | 0x08, source: source.0, ..plain },
            Operand::Constant(constant) => Self { constant, ..plain },
        }
    }
}

/// The maps that a program may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MapName {
    /// For each CPU, the last packet's result.
    Result,
    /// For each CPU, the counters, and room to work in.
    Counters,
    /// What the device tells the program.
    Control,
    /// The ring of sampled packets.
    Samples,
    /// The CPUs to spread packets to, or the user's program.
    Onward,
}

/// What an instruction refers to, which only whoever runs it can fill in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reference {
    /// It loads a map, in two instructions.
    Map(MapName),
    /// It loads the address of a map's only value, likewise.
    Value(MapName),
    /// It reads a pointer from a field of the context. The kernel widens that to 64 bits by itself.
    Pointer,
}

/// A finished program.
#[derive(Clone, Debug, Default)]
pub struct Code {
    pub instructions: Vec<Instruction>,
    /// Each with the place of its instruction.
    pub references: Vec<(usize, Reference)>,
}

/// A place in the code, which may be jumped to before it is placed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Label(usize);

#[derive(Clone, Copy)]
enum Item {
    Plain(Instruction, Option<Reference>),
    /// With the instruction that tests, unless it always jumps.
    Jump(Option<Instruction>, Label),
    Place(Label),
    Exit,
}

#[derive(Default)]
pub(crate) struct Assembler {
    items: Vec<Item>,
    /// Code for rare cases, which is kept out of the way until [`flush`](Self::flush).
    aside: Vec<Item>,
    labels: usize,
}

impl Assembler {
    fn push(&mut self, instruction: Instruction) {
        self.items.push(Item::Plain(instruction, None));
    }

    pub fn label(&mut self) -> Label {
        self.labels += 1;
        Label(self.labels - 1)
    }

    pub fn place(&mut self, label: Label) {
        self.items.push(Item::Place(label));
    }

    /// Sets aside the code that `write` makes, which must end in a jump, and gives its label.
    pub fn aside(&mut self, write: impl FnOnce(&mut Self)) -> Label {
        let (label, start) = (self.label(), self.items.len());
        self.place(label);
        write(self);
        self.aside.extend(self.items.drain(start..));
        label
    }

    /// Puts what was set aside here. The code before must end in a jump.
    pub fn flush(&mut self) {
        self.items.append(&mut self.aside);
    }

    /// `to = to OPERATION operand`, on 64 bits.
    pub fn compute(&mut self, to: Register, operation: Operation, operand: impl Into<Operand>) {
        use Operation::{Add, Move, Multiply, Or, ShiftLeft, ShiftRight, Subtract, Xor};
        match (operation, operand.into()) {
            (Add | Subtract | Or | Xor | ShiftLeft | ShiftRight, Operand::Constant(0)) => {}
            (Multiply, Operand::Constant(1)) => {}
            (Move, Operand::Register(from)) if from == to => {}
            (Multiply, Operand::Constant(factor @ 2..)) if factor.count_ones() == 1 => {
                self.compute(to, ShiftLeft, factor.trailing_zeros() as i32);
            }
            (_, operand) => self.push(Instruction::with(operation as u8 | 0x07, to, operand)),
        }
    }

    pub fn set(&mut self, to: Register, operand: impl Into<Operand>) {
        self.compute(to, Operation::Move, operand);
    }

    /// `to = from + more`.
    pub fn sum(&mut self, to: Register, from: Register, more: impl Into<Operand>) {
        self.set(to, from);
        self.compute(to, Operation::Add, more);
    }

    /// `value` as an operand. If it is too wide for an instruction, it is loaded into `spare`.
    pub fn constant(&mut self, value: u64, spare: Register) -> Operand {
        i32::try_from(value as i64).map(Operand::Constant).unwrap_or_else(|_| {
            self.wide(spare, value, None);
            spare.into()
        })
    }

    fn wide(&mut self, to: Register, value: u64, reference: Option<Reference>) {
        self.items.push(Item::Plain(Instruction::with(0x18, to, (value as i32).into()), reference));
        self.push(Instruction { constant: (value >> 32) as i32, ..Instruction::default() });
    }

    pub fn refer(&mut self, to: Register, reference: Reference) {
        self.wide(to, 0, Some(reference));
    }

    /// Turns the low `bytes` of `register` from network order into a number, or back.
    pub fn swap_bytes(&mut self, register: Register, bytes: u8) {
        if bytes > 1 {
            self.push(Instruction::with(0xdc, register, (8 * i32::from(bytes)).into()));
        }
    }

    fn loading(to: Register, slot: Slot) -> Instruction {
        let Slot { base: Register(source), offset, .. } = slot;
        Instruction {
            opcode: 0x61 | slot.size_code(),
            destination: to.0,
            source,
            offset,
            constant: 0,
        }
    }

    pub fn load(&mut self, to: Register, slot: Slot) {
        self.push(Self::loading(to, slot));
    }

    /// Loads a field of the context that holds a pointer.
    pub fn load_pointer(&mut self, to: Register, field: Slot) {
        self.items.push(Item::Plain(Self::loading(to, field), Some(Reference::Pointer)));
    }

    pub fn store(&mut self, slot: Slot, value: impl Into<Operand>) {
        let plain =
            Instruction { destination: slot.base.0, offset: slot.offset, ..Default::default() };
        self.push(match value.into() {
            Operand::Register(Register(source)) => {
                Instruction { opcode: 0x63 | slot.size_code(), source, ..plain }
            }
            Operand::Constant(constant) => {
                Instruction { opcode: 0x62 | slot.size_code(), constant, ..plain }
            }
        });
    }

    pub fn jump(&mut self, to: Label) {
        self.items.push(Item::Jump(None, to));
    }

    pub fn jump_if(&mut self, left: Register, test: Test, right: impl Into<Operand>, to: Label) {
        let testing = Instruction::with(test as u8 | 0x05, left, right.into());
        self.items.push(Item::Jump(Some(testing), to));
    }

    /// Runs the code that `write` makes only if the test fails.
    pub fn unless(
        &mut self,
        (left, test, right): (Register, Test, impl Into<Operand>),
        write: impl FnOnce(&mut Self),
    ) {
        let after = self.label();
        self.jump_if(left, test, right, after);
        write(self);
        self.place(after);
    }

    /// It takes its arguments from registers 1 to 5 and spoils them, and leaves its result in 0.
    pub fn call(&mut self, helper: Helper) {
        self.push(Instruction { opcode: 0x85, constant: helper as i32, ..Instruction::default() });
    }

    /// Ends the program, with `result`.
    pub fn exit(&mut self, result: impl Into<Operand>) {
        self.set(Register(0), result);
        self.items.push(Item::Exit);
    }

    pub fn finish(mut self) -> Code {
        self.flush();
        self.skip_chains();
        self.drop_unreached();
        self.drop_needless_jumps();
        // Lengthening one jump can put another out of reach.
        let mut is_long = vec![false; self.items.len()];
        loop {
            let (code, too_far) = self.encode(&is_long);
            if too_far.is_empty() {
                return code;
            }
            too_far.into_iter().for_each(|item| is_long[item] = true);
        }
    }

    /// For each label, the place of the first item after it that is no label.
    fn targets(&self) -> Vec<usize> {
        let (mut targets, mut next) = (vec![usize::MAX; self.labels], self.items.len());
        for (place, item) in self.items.iter().enumerate().rev() {
            match item {
                Item::Place(label) => targets[label.0] = next,
                _ => next = place,
            }
        }
        targets
    }

    /// Has a jump to a jump go straight to where that leads. The code has no loops, so this ends.
    fn skip_chains(&mut self) {
        let targets = self.targets();
        for place in 0..self.items.len() {
            while let Item::Jump(test, to) = self.items[place]
                && let Some(&Item::Jump(None, further)) = self.items.get(targets[to.0])
            {
                self.items[place] = Item::Jump(test, further);
            }
        }
    }

    fn drop_unreached(&mut self) {
        let (targets, mut open) = (self.targets(), vec![0]);
        let mut is_reached = vec![false; self.items.len()];
        while let Some(place) = open.pop() {
            if std::mem::replace(&mut is_reached[place], true) {
                continue;
            }
            match self.items[place] {
                Item::Exit => {}
                Item::Jump(None, to) => open.push(targets[to.0]),
                Item::Jump(Some(_), to) => open.extend([targets[to.0], place + 1]),
                Item::Plain(..) | Item::Place(_) => open.push(place + 1),
            }
        }
        let mut is_reached = is_reached.into_iter();
        self.items.retain(|item| is_reached.next() == Some(true) || matches!(item, Item::Place(_)));
    }

    fn drop_needless_jumps(&mut self) {
        let mut kept: Vec<Item> = Vec::with_capacity(self.items.len());
        for item in self.items.drain(..).rev() {
            let mut labels_ahead = kept.iter().rev().map_while(|item| match item {
                Item::Place(label) => Some(*label),
                _ => None,
            });
            if !matches!(item, Item::Jump(_, to) if labels_ahead.any(|label| label == to)) {
                kept.push(item);
            }
        }
        self.items.extend(kept.into_iter().rev());
    }

    /// The code, and the items whose jumps do not fit it. A long test is three instructions: the
    /// test jumps over a short jump, which jumps over the long one.
    fn encode(&self, is_long: &[bool]) -> (Code, Vec<usize>) {
        const JUMP: Instruction =
            Instruction { opcode: 0x05, destination: 0, source: 0, offset: 0, constant: 0 };
        let (mut code, mut addresses, mut jumps) =
            (Code::default(), vec![0; self.labels], Vec::new());
        let out = &mut code.instructions;
        for (place, item) in self.items.iter().enumerate() {
            match *item {
                Item::Place(label) => addresses[label.0] = out.len(),
                Item::Exit => out.push(Instruction { opcode: 0x95, ..JUMP }),
                Item::Plain(instruction, reference) => {
                    code.references.extend(reference.map(|reference| (out.len(), reference)));
                    out.push(instruction);
                }
                Item::Jump(test, to) => {
                    if is_long[place] {
                        let lead = test.into_iter().flat_map(|test| [test, JUMP]);
                        out.extend(lead.map(|short| Instruction { offset: 1, ..short }));
                    }
                    jumps.push((place, out.len(), to));
                    let long = Instruction { opcode: 0x06, ..JUMP };
                    out.push(if is_long[place] { long } else { test.unwrap_or(JUMP) });
                }
            }
        }
        let mut too_far = Vec::new();
        for (place, at, to) in jumps {
            let distance = addresses[to.0] as i32 - at as i32 - 1;
            // The kernel expands some instructions as it loads them, so a short jump needs slack.
            match (is_long[place], distance.abs() < 30_000) {
                (true, _) => out[at].constant = distance,
                (false, true) => out[at].offset = distance as i16,
                (false, false) => too_far.push(place),
            }
        }
        (code, too_far)
    }
}
