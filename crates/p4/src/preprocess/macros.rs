//! Defines and expands macros, by C's rules.
//!
//! A macro's use is replaced by its body, which is then read again. So that this ends, the macro is
//! switched off until a mark behind that body has been passed. With `#define x x + 1`, the `x` in
//! the body is met while `x` is off, and stays as it is for good.

use std::cell::Cell;
use std::rc::Rc;

use p3_compiler::Code;

use super::lexer::first_token;
use super::{Kind, Preprocessor, Token, macro_name, spelling};
use crate::source::{Checked, MacroId, Name, Spot};

pub(super) struct Macro {
    id: MacroId,
    /// `None` if it takes no brackets.
    parameters: Option<Vec<Name>>,
    /// Whether the last parameter takes all the arguments that are left.
    is_variadic: bool,
    body: Vec<Token>,
    is_off: Cell<bool>,
}

pub(super) enum Pending {
    Token(Token),
    /// The macro's body ends here.
    EndOf(Rc<Macro>),
    /// What is being expanded apart ends here. This is never passed.
    Fence,
}

impl Macro {
    /// The place of the parameter that `token` names.
    fn parameter(&self, token: &Token) -> Option<usize> {
        self.parameters.iter().flatten().position(|name| token.is(name))
    }
}

impl Preprocessor<'_> {
    /// Obeys `#define`, given what follows that word.
    pub(super) fn define(&mut self, tokens: &[Token], spot: Spot) -> Checked<()> {
        let (name, mut body) = (macro_name(tokens, spot)?, &tokens[1..]);
        let (mut parameters, mut is_variadic) = (None, false);
        if body.first().is_some_and(|open| open.is("(") && !open.is_spaced) {
            let malformed =
                || spot.fault(Code::Preprocessor, "expected names between commas, and `)`");
            let close = body.iter().position(|token| token.is(")")).ok_or_else(malformed)?;
            let names = parameters.insert(Vec::new());
            for parameter in body[1..close].split(|token| token.is(",")).filter(|_| close > 1) {
                names.push(match parameter {
                    _ if is_variadic => return Err(malformed()),
                    [dots] if dots.is("...") => "__VA_ARGS__".into(),
                    [name] if name.kind == Kind::Word => name.text.clone(),
                    [name, dots] if name.kind == Kind::Word && dots.is("...") => name.text.clone(),
                    _ => return Err(malformed()),
                });
                is_variadic = parameter.last().is_some_and(|last| last.is("..."));
            }
            body = &body[close + 1..];
        }
        if let Some(end) = [body.first(), body.last()].into_iter().flatten().find(|it| it.is("##"))
        {
            return end.spot.fail(Code::Preprocessor, "`##` needs something on both sides");
        }
        let id = self.texts.add_macro(name.text.clone(), name.spot);
        let defined =
            Macro { id, parameters, is_variadic, body: body.to_vec(), is_off: false.into() };
        self.macros.insert(name.text.clone(), defined.into());
        Ok(())
    }

    /// The next token, not expanded; `None` at a fence or at the end.
    fn next_plain(&mut self) -> Checked<Option<Token>> {
        let mut token = loop {
            match self.pending.pop_if(|next| !matches!(next, Pending::Fence)) {
                Some(Pending::Token(token)) => break Some(token),
                Some(Pending::EndOf(ended)) => ended.is_off.set(false),
                None if self.pending.is_empty() => break self.next_raw()?,
                None | Some(Pending::Fence) => break None,
            }
        };
        if let Some(token) = token.as_mut().filter(|token| token.kind == Kind::Word) {
            token.is_final |= self.macros.get(&token.text).is_some_and(|it| it.is_off.get());
        }
        Ok(token)
    }

    /// The next token that is no use of a macro.
    pub(super) fn next_expanded(&mut self) -> Checked<Option<Token>> {
        while let Some(name) = self.next_plain()? {
            let Some(used) = self.macros.get(&name.text).filter(|_| !name.is_final).cloned() else {
                return Ok(Some(name));
            };
            let (mut arguments, mut spot) = (Vec::new(), name.spot);
            if used.parameters.is_some() {
                let next = self.next_plain()?;
                if next.as_ref().is_none_or(|open| !open.is("(")) {
                    self.pending.extend(next.map(Pending::Token));
                    return Ok(Some(name));
                }
                (arguments, spot) = self.arguments(&used, &name)?;
            }
            let mut tokens =
                self.substitute(&used, &used.body, &arguments, Spot { by: Some(used.id), ..spot })?;
            tokens.iter_mut().take(1).for_each(|first| first.is_spaced = name.is_spaced);
            used.is_off.set(true);
            self.pending.push(Pending::EndOf(used));
            self.pending.extend(tokens.into_iter().rev().map(Pending::Token));
        }
        Ok(None)
    }

    /// Expands `tokens` as if nothing followed them.
    pub(super) fn expand_apart(&mut self, tokens: Vec<Token>) -> Checked<Vec<Token>> {
        self.depth += 1;
        tokens.first().map_or(Ok(()), |first| first.spot.within_nesting(self.depth, "macros"))?;
        self.pending.push(Pending::Fence);
        self.pending.extend(tokens.into_iter().rev().map(Pending::Token));
        let expanded = std::iter::from_fn(|| self.next_expanded().transpose()).collect();
        self.pending.pop();
        self.depth -= 1;
        expanded
    }

    /// Reads a use's arguments, after their `(`. Returns one for each parameter, and the whole use's spot.
    fn arguments(&mut self, used: &Macro, name: &Token) -> Checked<(Vec<Vec<Token>>, Spot)> {
        let wanted = used.parameters.as_ref().map_or(0, Vec::len);
        let (mut arguments, mut current, mut depth) = (Vec::new(), Vec::new(), 0_usize);
        let spot = loop {
            let Some(token) = self.next_plain()? else {
                return name
                    .spot
                    .fail(Code::Preprocessor, "the arguments of this macro have no `)`");
            };
            let takes_the_rest = used.is_variadic && arguments.len() + 1 == wanted;
            match token.text.as_str() {
                ")" if depth == 0 => break name.spot.to(token.spot),
                "," if depth == 0 && !takes_the_rest => {
                    arguments.push(std::mem::take(&mut current))
                }
                text => {
                    depth = depth + usize::from(text == "(") - usize::from(text == ")");
                    current.push(token);
                }
            }
        };
        if wanted > 0 || !arguments.is_empty() || !current.is_empty() {
            arguments.push(current);
        }
        if used.is_variadic && arguments.len() + 1 == wanted {
            arguments.push(Vec::new());
        }
        if arguments.len() != wanted {
            let message = format!(
                "`{}` takes {wanted} arguments, and this has {}",
                name.text,
                arguments.len()
            );
            return spot.fail(Code::Preprocessor, message);
        }
        Ok((arguments, spot))
    }

    /// `body` with its parameters replaced, and `#` and `##` done. Its own tokens get `spot`.
    fn substitute(
        &mut self,
        used: &Macro,
        mut body: &[Token],
        arguments: &[Vec<Token>],
        spot: Spot,
    ) -> Checked<Vec<Token>> {
        let mut made: Vec<Token> = Vec::new();
        // Whether `##` came last, and whether the piece before it was empty.
        let (mut is_pasted, mut was_empty) = (false, false);
        while let Some(token) = body.split_off_first() {
            let next = body.first();
            let mut piece = match (used.parameter(token), next.and_then(|it| used.parameter(it))) {
                _ if token.is("##") => {
                    is_pasted = true;
                    continue;
                }
                (None, Some(place)) if token.is("#") => {
                    body = &body[1..];
                    let text = format!("{:?}", spelling(&arguments[place])).into();
                    vec![Token { kind: Kind::Quoted, text, spot, ..token.clone() }]
                }
                _ if token.is("__VA_OPT__") && used.is_variadic => {
                    let inner = bracketed(&mut body, spot)?;
                    let has_rest = arguments.last().is_some_and(|rest| !rest.is_empty());
                    self.substitute(used, if has_rest { inner } else { &[] }, arguments, spot)?
                }
                (Some(place), _) if is_pasted || next.is_some_and(|it| it.is("##")) => {
                    arguments[place].clone()
                }
                (Some(place), _) => self.expand_apart(arguments[place].clone())?,
                (None, _) => vec![Token { spot, ..token.clone() }],
            };
            self.count(1 + piece.len(), spot)?;
            piece.iter_mut().take(1).for_each(|first| first.is_spaced = token.is_spaced);
            let joins = std::mem::take(&mut is_pasted) && !was_empty;
            was_empty = piece.is_empty() && !joins;
            let is_rest = used.is_variadic && used.parameter(token) == Some(arguments.len() - 1);
            match made.last_mut().filter(|_| joins) {
                // In `, ## __VA_ARGS__` nothing is pasted, and the comma goes if no argument is left.
                Some(comma) if comma.is(",") && is_rest => drop(made.pop_if(|_| piece.is_empty())),
                Some(left) if !piece.is_empty() => {
                    if let Some(word) = pasted(left, &piece[0], spot)? {
                        *left = word;
                        piece.remove(0);
                    }
                }
                _ => {}
            }
            made.extend(piece);
        }
        Ok(made)
    }
}

/// Takes `( … )` off the front of `tokens`, and returns what is between.
fn bracketed<'a>(tokens: &mut &'a [Token], spot: Spot) -> Checked<&'a [Token]> {
    let mut depth = 0;
    let close = tokens.iter().position(|token| {
        depth += i64::from(token.is("(")) - i64::from(token.is(")"));
        depth <= 0
    });
    let whole = close.filter(|&close| close > 0).and_then(|close| tokens.split_off(..=close));
    let whole =
        whole.ok_or_else(|| spot.fault(Code::Preprocessor, "`__VA_OPT__` needs brackets"))?;
    Ok(&whole[1..whole.len() - 1])
}

/// `None` if the two do not make one word. Then, as for p4c, they just stand side by side.
fn pasted(left: &Token, right: &Token, spot: Spot) -> Checked<Option<Token>> {
    /// Pasting a word to itself doubles it, and the count of tokens would not notice.
    const LONGEST: usize = 4096;
    let text = left.text.clone() + &right.text;
    spot.at_most(text.len(), LONGEST, "bytes in a pasted word")?;
    let (kind, length) = first_token(&text);
    Ok((length == text.len()).then_some(Token { kind, text, spot, is_final: false, ..*left }))
}
