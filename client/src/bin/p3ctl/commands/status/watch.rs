//! `p3ctl status --watch` draws the status again whenever the daemon reports an event.

use std::io::{self, IsTerminal};
use std::time::Duration;

use console::{Term, truncate_str};
use p3_client::v1;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{sleep, timeout};

use super::report;
use crate::daemon::Client;
use crate::failure::{Done, Failure};
use crate::output::Output;
use crate::views;

/// Events that come this close together are one change.
const TOGETHER: Duration = Duration::from_millis(50);
/// How often to look with no event, as a hold ends without one; and to try a daemon that is away.
const LOOK: Duration = Duration::from_secs(1);
/// The finished rollouts that are shown.
const RECENT: u32 = 5;

/// A terminal that is drawn over, or a stream that gets each new frame.
struct Screen {
    terminal: Option<Term>,
    shown: String,
}

impl Screen {
    fn show(&mut self, mut frame: String, out: &mut Output) -> Done {
        if let Some(terminal) = &self.terminal {
            let (rows, columns) = terminal.size();
            let lines = frame.lines().take(usize::from(rows).saturating_sub(1));
            // Each line wipes what was to its right, and the last all that was below.
            let lines = lines.map(|line| {
                format!(
                    "{}\x1b[K\n",
                    truncate_str(line, usize::from(columns).saturating_sub(1), "…")
                )
            });
            frame = format!("\x1b[H{}\x1b[J", lines.collect::<String>());
        } else if !out.is_json {
            frame.push('\n');
        }
        if frame != self.shown {
            out.bytes(frame.as_bytes()).and_then(|()| out.flush())?;
        }
        self.shown = frame;
        Ok(())
    }
}

/// Goes on until it is interrupted. Once it has reached the daemon, it outlasts a restart.
pub async fn run(mut daemon: Client, out: &mut Output) -> Done {
    let draws = io::stdout().is_terminal()
        && !out.is_json
        && std::env::var_os("TERM").is_some_and(|name| name != "dumb");
    let mut screen = Screen { terminal: draws.then(Term::stdout), shown: String::new() };
    let mut interrupt = signal(SignalKind::interrupt())?;
    let follow = async {
        loop {
            match redraw_on_events(&mut screen, &mut daemon, out).await {
                Ok(()) | Err(Failure::Call(_)) if !screen.shown.is_empty() => {}
                ended => return ended,
            }
            let away = out.frame(|out| match out.is_json {
                true => out.json(&serde_json::json!({ "error": "p3d does not answer" })),
                false => out.line("p3d does not answer; waiting for it"),
            });
            screen.show(away?, out)?;
            sleep(LOOK).await;
        }
    };
    tokio::select! { done = follow => done, _ = interrupt.recv() => Ok(()) }
}

/// Keeps `screen` up to date, and returns when the daemon stops.
async fn redraw_on_events(screen: &mut Screen, daemon: &mut Client, out: &mut Output) -> Done {
    let mut events = daemon.watch_events(v1::WatchEventsRequest {}).await?.into_inner();
    let mut last_build = None;
    loop {
        let mut now = daemon.get_status(v1::GetStatusRequest {}).await?.into_inner();
        let recent = v1::ListRolloutsRequest { limit: RECENT, ..Default::default() };
        let mut recent = daemon.list_rollouts(recent).await?.into_inner().rollouts;
        recent.retain(|rollout| {
            now.rollouts.iter().all(|open| open.generation != rollout.generation)
        });
        now.rollouts.extend(recent);
        let frame = out.frame(|out| {
            if let Some(built) = &last_build
                && !out.is_json
            {
                out.line(format!("last build: {}", views::build_line(built)))?;
            }
            report::print(&now, out)
        });
        screen.show(frame?, out)?;

        let mut take = async |within| match timeout(within, events.message()).await {
            Ok(Ok(Some(v1::Event { kind: Some(v1::event::Kind::Build(report)), .. }))) => {
                last_build = Some(report);
                Some(true)
            }
            Ok(Ok(Some(_))) => Some(true),
            Ok(_) => None,
            Err(_) => Some(false),
        };
        let Some(_) = take(LOOK).await else { return Ok(()) };
        let until = tokio::time::Instant::now() + TOGETHER;
        while let Some(left) = until.checked_duration_since(tokio::time::Instant::now()) {
            let Some(_) = take(left).await else { return Ok(()) };
        }
    }
}
