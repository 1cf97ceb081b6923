//! Runs a program under rbpf. As the kernel does, it first fills in the maps' addresses and widens the
//! context's pointers. Everything lies in one block of memory, which starts with the context.

use p3_ebpf::{Code, MapName, Reference};

const CONTEXT: usize = 256;
/// Each pointer of the context has eight bytes here, at twice its offset, past the context.
const POINTERS: usize = 512;
/// Room for each map's value, and for a dissector's keys.
const VALUE: usize = 32 << 10;
const KEYS: usize = POINTERS + CONTEXT;
const PACKET: usize = KEYS + 4 * VALUE;

pub struct Machine {
    program: Vec<u8>,
    memory: Vec<u8>,
}

fn place(map: MapName) -> usize {
    let nth =
        [MapName::Result, MapName::Counters, MapName::Control].iter().position(|it| *it == map);
    KEYS + VALUE * nth.map_or(0, |nth| 1 + nth)
}

impl Machine {
    pub fn new(code: &Code) -> Self {
        let (mut instructions, memory) = (code.instructions.clone(), vec![0; PACKET + (1 << 16)]);
        for &(at, reference) in &code.references {
            match reference {
                Reference::Map(map) | Reference::Value(map) => {
                    let address = memory[place(map)..].as_ptr() as u64;
                    instructions[at].constant = address as i32;
                    instructions[at + 1].constant = (address >> 32) as i32;
                }
                Reference::Pointer => {
                    instructions[at].opcode = 0x79;
                    instructions[at].offset = CONTEXT as i16 + 2 * instructions[at].offset;
                }
            }
        }
        Self { program: instructions.into_iter().flat_map(|it| it.to_bytes()).collect(), memory }
    }

    fn put(&mut self, at: usize, bytes: &[u8]) {
        self.memory[at..][..bytes.len()].copy_from_slice(bytes);
    }

    fn point(&mut self, at: usize, to: usize) {
        let address = self.memory[to..].as_ptr() as u64;
        self.put(at, &address.to_le_bytes());
    }

    /// The context has the packet's start at `data`, and its end in the field after.
    fn run(&mut self, packet: &[u8], data: usize) -> u64 {
        self.put(PACKET, packet);
        self.point(CONTEXT + 2 * data, PACKET);
        self.point(CONTEXT + 2 * (data + 4), PACKET + packet.len());
        let mut machine = rbpf::EbpfVmRaw::new(Some(&self.program)).unwrap();
        // A map has one value, and a probe brings its own length.
        machine.register_helper(1, |map, _, _, _, _| map).unwrap();
        machine.register_helper(188, |_, _, _, _, _| 0).unwrap();
        machine.execute_program(&mut self.memory[..PACKET + packet.len()]).unwrap()
    }

    /// Runs an XDP program on a probe, of which it can read `visible`, and gives its result.
    pub fn probe(&mut self, control: &[u8], visible: &[u8]) -> &[u8] {
        self.put(place(MapName::Control), control);
        self.put(12, &1_u32.to_le_bytes());
        assert_eq!(self.run(visible, 0), 2);
        &self.memory[place(MapName::Result)..][..VALUE]
    }

    /// Runs a flow dissector on a frame. Gives the keys, unless it leaves that to the built-in one.
    pub fn dissect(&mut self, frame: &[u8], flags: u32) -> Option<[u8; 56]> {
        let mut keys = [0; 56];
        (keys[0], keys[2], keys[10], keys[11], keys[48]) =
            (14, 14, frame[12], frame[13], flags as u8);
        self.put(KEYS, &keys);
        self.point(144, KEYS);
        match self.run(frame, 76) {
            0 => Some(self.memory[KEYS..][..56].try_into().unwrap()),
            129 => None,
            other => panic!("the dissector gave {other}"),
        }
    }
}
