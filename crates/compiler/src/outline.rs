//! What a spec declares, and where. It needs no layer to be checked, so it is there for a spec that
//! has errors too.

use p3_tables::model::{Cell, Target};
use p3_tables::{Bits, Bytes};

use crate::check::{Constant, Registers, show};
use crate::load::{ChunkMemo, Loaded, Located};
use crate::report::Report;
use crate::spec::Spec;
use crate::syntax::ast::{self, Ident, Item};
use crate::{Lints, MemorySources, Place, SourceFile};

/// A declared name.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Symbol {
    /// The name.
    pub name: String,
    /// The protocol of a field; the layer of an instance or of a register that is no input.
    pub owner: Option<String>,
    /// Where the name stands in its declaration.
    pub place: Place,
    /// What it names.
    pub kind: SymbolKind,
}

/// What a name stands for.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SymbolKind {
    /// A constant, with its value as it could be written.
    Constant(String),
    /// A protocol.
    #[non_exhaustive]
    Protocol {
        /// Its fixed size.
        size: Bytes,
        /// Its length, unless that varies.
        length: Option<Bytes>,
    },
    /// A field.
    #[non_exhaustive]
    Field {
        /// From the header's first bit on the wire.
        offset: Bits,
        /// Its width.
        width: Bits,
        /// Whether it is marked `secret`.
        secret: bool,
    },
    /// A layer, with its place in `lset` if it has one.
    Layer(Option<usize>),
    /// An instance of this protocol.
    Instance(String),
    /// A register.
    #[non_exhaustive]
    Register {
        /// `None` for an input.
        cell: Option<Cell>,
        /// Its place in the register file.
        bits: Target,
        /// Whether it is marked `secret`.
        secret: bool,
    },
}

/// The names that `files` declare, which are a spec or a library and then its imports, as
/// [`Build::files`](crate::Build::files) gives them. Fields stand in order after their protocol.
pub fn outline(files: &[SourceFile]) -> Vec<Symbol> {
    let Some(root) = files.first() else { return Vec::new() };
    let mut sources = MemorySources::default();
    files.iter().for_each(|file| sources.insert(&file.name, file.bytes.to_vec()));
    crate::threads::on_compiler_threads(|| {
        let loaded = Loaded::new(&root.name, &sources, &ChunkMemo::default());
        let spec = Spec::new(&loaded, &mut Report::new(&loaded, &Lints::default()));
        let mut symbols = Symbols(Vec::new());
        loaded.declarations.iter().for_each(|at| symbols.declaration(&spec, at));
        symbols.0
    })
}

struct Symbols(Vec<Symbol>);

impl Symbols {
    fn add(&mut self, at: &Located, ident: &Ident, owner: Option<&Ident>, kind: SymbolKind) {
        let (name, place) = (ident.name.to_string(), at.place(ident.span));
        self.0.push(Symbol { name, owner: owner.map(|owner| owner.name.to_string()), place, kind });
    }

    fn declaration(&mut self, spec: &Spec<'_>, at: &Located) {
        match at.item() {
            Item::Const(ident, _) => {
                let value = match spec.constants.get(&ident.name) {
                    Some(Some(Constant::Bool(holds))) => holds.to_string(),
                    Some(Some(Constant::Number(value, Some(width)))) if width.0 <= 256 => {
                        format!("{value:#x} bits {width}")
                    }
                    Some(Some(Constant::Number(value, _))) => show(value),
                    _ => "?".to_owned(),
                };
                self.add(at, ident, None, SymbolKind::Constant(value));
            }
            Item::Register(register) => self.register(at, register, None, &spec.inputs),
            Item::Protocol(body) => {
                let Some(protocol) = spec.protocols.get(&body.name.name) else { return };
                let (layout, size) = (&protocol.layout, protocol.layout.size);
                let plain = !body.statements.iter().any(ast::Statement::sets_length);
                let length = layout.length.or(plain.then_some(size));
                self.add(at, &body.name, None, SymbolKind::Protocol { size, length });
                for (field, _) in &body.fields {
                    let Some(&Some(Target { offset, width })) = layout.fields.get(&field.name)
                    else {
                        continue;
                    };
                    let secret = body.secrets.iter().any(|secret| secret.name == field.name);
                    self.add(
                        at,
                        field,
                        Some(&body.name),
                        SymbolKind::Field { offset, width, secret },
                    );
                }
            }
            Item::Layer(body) => self.layer(spec, at, body),
            Item::Size(..) | Item::Set(..) | Item::Import(..) => {}
        }
    }

    fn layer(&mut self, spec: &Spec<'_>, at: &Located, body: &ast::Layer) {
        let place = spec.layers.iter().position(|layer| *layer.name == body.name.name);
        self.add(at, &body.name, None, SymbolKind::Layer(place));
        for cell in Cell::ALL {
            // A library's layer is in no `lset`.
            let mut file = Registers::default();
            let mut checker = crate::check::Checker::new(&spec.constants);
            for register in &body.registers[cell.index()] {
                checker.register(&mut file, register, spec.register_file, "creglen");
                self.register(at, register, Some((&body.name, cell)), &file);
            }
        }
        for line in &body.instances {
            for name in &line.names {
                self.add(
                    at,
                    name,
                    Some(&body.name),
                    SymbolKind::Instance(line.protocol.name.to_string()),
                );
            }
        }
    }

    fn register(
        &mut self,
        at: &Located,
        register: &ast::Register,
        within: Option<(&Ident, Cell)>,
        file: &Registers,
    ) {
        let found = file.declared.iter().rfind(|(name, _)| *name == register.name.name);
        if let Some(&(_, Some(bits))) = found {
            let (owner, cell) = within.unzip();
            self.add(
                at,
                &register.name,
                owner,
                SymbolKind::Register { cell, bits, secret: register.secret },
            );
        }
    }
}
