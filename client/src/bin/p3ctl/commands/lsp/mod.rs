//! `p3ctl lsp` is a language server for editors, on standard input and output.

mod answers;
mod framing;
mod positions;
mod workspace;

use std::io;
use std::sync::mpsc;

use lsp_server::{ErrorCode, Message, Notification, Request, Response};
use serde_json::{Value, json};

use self::positions::Unit;
use self::workspace::Workspace;
use crate::failure::{Done, Failure};
use crate::output::Output;

/// Serve an editor: errors, hover, go to definition, completion and formatting
#[derive(clap::Args)]
#[command(
    after_help = "Example, in Neovim:\n  :lua vim.lsp.start({ name = 'p3', cmd = { 'p3ctl', 'lsp' } })"
)]
pub struct Args {
    /// Some editors pass this; there is no other way to be served
    #[arg(long, hide = true)]
    stdio: bool,
}

#[derive(Default)]
struct Server {
    /// `None` before `initialize`.
    workspace: Option<Workspace>,
    shut_down: bool,
}

pub fn run(out: &mut Output) -> Done {
    let (sender, inbox) = mpsc::sync_channel(64);
    std::thread::spawn(move || {
        let mut messages =
            std::iter::from_fn(|| framing::read_body(&mut io::stdin().lock()).transpose());
        messages.try_for_each(|message| sender.send(message).ok())
    });
    let mut server = Server::default();
    // Whatever has come is taken in before anything is built, so typing never queues builds up.
    while let Ok(first) = inbox.recv() {
        for message in [first].into_iter().chain(inbox.try_iter()) {
            let body = message.map_err(|why| {
                Failure::Message(format!("cannot read the editor's message: {why:.300}"))
            })?;
            let message = match framing::parse(&body) {
                Ok(message) => message,
                Err(why) => {
                    out.error(&format!("a message of the editor's is passed over: {why}"));
                    continue;
                }
            };
            match message {
                Message::Request(request) => send(server.answer(request), out)?,
                Message::Notification(note) if note.method == "exit" => {
                    return if server.shut_down { Ok(()) } else { Err(Failure::SHOWN) };
                }
                Message::Notification(note) => server
                    .workspace
                    .iter_mut()
                    .for_each(|workspace| workspace.hear(&note.method, &note.params)),
                Message::Response(_) => {}
            }
        }
        for params in server.workspace.iter_mut().flat_map(Workspace::news) {
            send(Notification { method: "textDocument/publishDiagnostics".into(), params }, out)?;
        }
    }
    Ok(())
}

fn send(message: impl Into<Message>, out: &mut Output) -> Done {
    let mut bytes = Vec::new();
    message.into().write(&mut bytes)?;
    out.bytes(&bytes).and_then(|()| out.flush())
}

impl Server {
    fn answer(&mut self, Request { id, method, params }: Request) -> Response {
        let refuse =
            |code: ErrorCode, why: &str| Response::new_err(id.clone(), code as i32, why.to_owned());
        let answer: fn(&mut Workspace, &Value) -> Option<Value> =
            match (method.as_str(), &self.workspace) {
                _ if self.shut_down => {
                    return refuse(ErrorCode::InvalidRequest, "the server is shut down");
                }
                ("initialize", None) => return Response::new_ok(id, self.initialize(&params)),
                (_, None) => {
                    return refuse(ErrorCode::ServerNotInitialized, "send `initialize` first");
                }
                ("shutdown", _) => {
                    self.shut_down = true;
                    |_, _| None
                }
                ("textDocument/hover", _) => answers::hover,
                ("textDocument/definition", _) => answers::definition,
                ("textDocument/completion", _) => answers::completion,
                ("textDocument/formatting", _) => answers::formatting,
                _ => return refuse(ErrorCode::MethodNotFound, "this server has no such method"),
            };
        Response::new_ok(
            id,
            self.workspace.as_mut().and_then(|workspace| answer(workspace, &params)),
        )
    }

    fn initialize(&mut self, params: &Value) -> Value {
        let unit = Unit::choose(&params["capabilities"]["general"]["positionEncodings"]);
        let root = params["workspaceFolders"][0]["uri"].as_str().or(params["rootUri"].as_str());
        self.workspace = Some(Workspace::new(unit, root));
        json!({
            "serverInfo": { "name": "p3ctl", "version": env!("CARGO_PKG_VERSION") },
            "capabilities": {
                "positionEncoding": unit.name(),
                // Each change brings the whole text.
                "textDocumentSync": { "openClose": true, "change": 1, "save": true },
                "hoverProvider": true,
                "definitionProvider": true,
                "completionProvider": { "triggerCharacters": ["."] },
                "documentFormattingProvider": true,
            },
        })
    }
}
