//! What a spec declares, and where. It needs no layer to be checked, so it is there for a spec that
//! has errors too.

use std::mem::{Discriminant, discriminant};

use p3_tables::model::{Cell, Segment, Source, Target};
use p3_tables::{Bits, Bytes, Format, HeaderField, Release};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::check::show;
use crate::declared::{Constant, Layout, Registers};
use crate::load::{ChunkMemo, Loaded, Located};
use crate::report::Report;
use crate::spec::Spec;
use crate::syntax::ast::{self, Ident, Item, Name};
use crate::{Lints, MemorySources, Place, SourceFile};

/// A declared name.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Symbol {
    /// The name.
    pub name: String,
    /// The protocol of a field; the definition of a parameter; the layer of an instance or of a register that is no input.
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
        /// How it is shown.
        format: Format,
        /// Whether it is one of the `options`, which lie behind the fixed size.
        is_option: bool,
    },
    /// A layer, with its place in `lset` if it has one. For a body that has copies there, this is
    /// the first of them.
    Layer(Option<usize>),
    /// A layer of `lset` whose body has another name.
    #[non_exhaustive]
    Copy {
        /// Its place in `lset`.
        place: usize,
        /// The name of its body, which owns its registers and instances.
        body: String,
    },
    /// A `define`, with its parameters.
    Definition(Vec<String>),
    /// A parameter of a `define`.
    Parameter,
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
    p3_budget::run(|| {
        let loaded = Loaded::new(&root.name, &sources, &ChunkMemo::default());
        let spec = Spec::new(&loaded, &mut Report::new(&loaded, &Lints::default()));
        let mut symbols = Symbols(Vec::new());
        let own: FxHashSet<_> =
            loaded.declarations.iter().filter(|at| at.file.is_root).filter_map(identity).collect();
        let is_hidden =
            |at: &Located| !at.file.is_root && identity(at).is_some_and(|id| own.contains(&id));
        loaded
            .declarations
            .iter()
            .filter(|at| !is_hidden(at))
            .for_each(|at| symbols.declaration(&spec, at));
        symbols.0
    })
}

/// The name that owns the registers and instances of `layer`: that of its body if it is a copy,
/// and else its own.
pub fn body_of<'a>(layer: &'a str, symbols: &'a [Symbol]) -> &'a str {
    let body = symbols.iter().find_map(|symbol| match &symbol.kind {
        SymbolKind::Copy { body, .. } if symbol.name == layer => Some(body.as_str()),
        _ => None,
    });
    body.unwrap_or(layer)
}

/// The fields of every header that `release` takes, by the `files` that it was built from. They
/// are in the order of the pipeline.
#[doc(hidden)]
pub fn header_fields(release: &Release, files: &[SourceFile]) -> Vec<HeaderField> {
    // A view has its own names, and its source is not P3.
    let files = if release.view().is_some() { &[] } else { files };
    let symbols = outline(files);
    let mut members = FxHashMap::<&str, Vec<&Symbol>>::default();
    for symbol in &symbols {
        members.entry(symbol.owner.as_deref().unwrap_or_default()).or_default().push(symbol);
    }
    let members = |owner: &str| members.get(owner).into_iter().flatten();
    let mut fields = Vec::new();
    for (layer, tables) in release.layers().iter().enumerate() {
        let body = body_of(&release.manifest().layers[layer].0, &symbols);
        let heads = tables.tables().indexed_heads();
        for (head, pin) in heads.flat_map(|(index, head)| head.pins().map(move |pin| (index, pin)))
        {
            let protocol = members(body).find_map(|member| match &member.kind {
                SymbolKind::Instance(protocol) if member.name == pin.name => Some(protocol),
                _ => None,
            });
            let Some(protocol) = protocol else { continue };
            fields.extend(members(protocol).filter_map(|member| {
                let SymbolKind::Field { offset, width, format, .. } = member.kind else {
                    return None;
                };
                Some(HeaderField {
                    layer,
                    head,
                    instance: pin.name.clone(),
                    protocol: protocol.clone(),
                    name: member.name.clone(),
                    bits: Segment {
                        source: Source::Packet,
                        offset: pin.offset.bits() + offset,
                        width,
                    },
                    format,
                })
            }));
        }
    }
    fields
}

/// A declaration's kind and name. A spec's own hides a library's that has the same.
fn identity(at: &Located) -> Option<(Discriminant<Item>, &Name)> {
    let ident = match at.item() {
        Item::Const(name, _) => name,
        Item::Register(register) => &register.name,
        Item::Definition(body) => &body.name,
        Item::Protocol(body) => &body.name,
        Item::Layer(body) => &body.name,
        Item::Size(..)
        | Item::Protocols(_)
        | Item::Pipeline(_)
        | Item::Import(_)
        | Item::Link(..) => return None,
    };
    Some((discriminant(at.item()), &ident.name))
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
                let Layout { size, length, fields, .. } = &protocol.layout;
                self.add(
                    at,
                    &body.name,
                    None,
                    SymbolKind::Protocol { size: *size, length: *length },
                );
                for field in body.all_fields() {
                    let Some(&Some(Target { offset, width })) = fields.get(&field.name.name) else {
                        continue;
                    };
                    let format =
                        field.format.map_or(Format::default_for(width), |(format, _)| format);
                    let (secret, is_option) = (field.secret, offset >= size.bits());
                    let kind = SymbolKind::Field { offset, width, secret, format, is_option };
                    self.add(at, &field.name, Some(&body.name), kind);
                }
            }
            Item::Definition(body) => {
                let parameters = body.parameters.iter().map(|own| own.name.to_string()).collect();
                self.add(at, &body.name, None, SymbolKind::Definition(parameters));
                for parameter in &body.parameters {
                    self.add(at, parameter, Some(&body.name), SymbolKind::Parameter);
                }
            }
            Item::Pipeline(_) => {
                for (place, layer) in spec.layers.iter().enumerate() {
                    if let Some((_, body)) =
                        layer.body.filter(|(_, body)| body.name.name != layer.name)
                    {
                        let name = Ident { name: layer.name.clone(), span: layer.listed.1 };
                        self.add(
                            at,
                            &name,
                            None,
                            SymbolKind::Copy { place, body: body.name.name.to_string() },
                        );
                    }
                }
            }
            Item::Layer(body) => self.layer(spec, at, body),
            Item::Size(..) | Item::Protocols(_) | Item::Import(_) | Item::Link(..) => {}
        }
    }

    fn layer(&mut self, spec: &Spec<'_>, at: &Located, body: &ast::Layer) {
        let place = spec
            .layers
            .iter()
            .position(|layer| layer.body.is_some_and(|(_, own)| std::ptr::eq(own, body)));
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
