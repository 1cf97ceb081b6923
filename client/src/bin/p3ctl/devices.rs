//! `device` and its subcommands.

use p3_client::v1;
use serde_json::{Value, json};

use crate::arguments::{CaptureArgs, DeviceCommand};
use crate::failure::Done;
use crate::output::count;
use crate::packets::{Packets, Printer, beyond_window};
use crate::{Session, views};

impl Session<'_> {
    pub async fn device(&mut self, command: DeviceCommand) -> Done {
        let changed = match command {
            DeviceCommand::Add { name, address, label, take_over } => {
                // The daemon's working directory is not ours.
                let address = match address {
                    p3_client::Address::Unix(path) => {
                        p3_client::Address::Unix(std::path::absolute(path)?)
                    }
                    other => other,
                };
                self.daemon
                    .add_device(v1::AddDeviceRequest {
                        name,
                        address: address.to_string(),
                        labels: label.into_iter().collect(),
                        take_over,
                    })
                    .await?
            }
            DeviceCommand::Label { name, labels } => {
                self.daemon
                    .update_device(v1::UpdateDeviceRequest {
                        name,
                        labels: labels.into_iter().collect(),
                        take_over: false,
                    })
                    .await?
            }
            DeviceCommand::TakeOver { name } => {
                self.daemon
                    .update_device(v1::UpdateDeviceRequest {
                        name,
                        take_over: true,
                        ..Default::default()
                    })
                    .await?
            }
            DeviceCommand::Remove { name } => return self.remove(name).await,
            DeviceCommand::List { selector } => {
                return self.list(selector.unwrap_or_default()).await;
            }
            DeviceCommand::Parse { name, capture } => return self.parse(name, &capture).await,
            DeviceCommand::Stats { name } => return self.stats(name).await,
            DeviceCommand::Tap { name, rate, count } => {
                return self.tap(name, rate, count.unwrap_or(u64::MAX)).await;
            }
        };
        if self.out.is_json {
            self.out.json(&views::device(changed.get_ref()))
        } else {
            self.out.line(views::device_line(changed.get_ref()))
        }
    }

    async fn remove(&mut self, name: String) -> Done {
        self.daemon.remove_device(v1::RemoveDeviceRequest { name: name.clone() }).await?;
        if self.out.is_json {
            self.out.json(&json!({ "removed": name }))
        } else {
            self.out.line(format!("{name} is removed, and goes on running its release"))
        }
    }

    async fn list(&mut self, selector: String) -> Done {
        let devices = self
            .daemon
            .list_devices(v1::ListDevicesRequest { selector })
            .await?
            .into_inner()
            .devices;
        if self.out.is_json {
            return self.out.json(&Value::from_iter(devices.iter().map(views::device)));
        }
        self.out.table(views::DEVICE_HEADINGS, devices.iter().map(views::device_row))
    }

    async fn parse(&mut self, device: String, capture: &CaptureArgs) -> Done {
        let setup = capture.setup.setup();
        let (mut packets, mut printer) =
            (Packets::open(&capture.capture, &setup)?, Printer::default());
        // An empty capture still finds out whether the device is there.
        let mut chunk = Some(packets.next_chunk(self.out)?.unwrap_or_default());
        while let Some(sent) = chunk {
            let request = v1::ParseOnDeviceRequest {
                device: device.clone(),
                parse: Some(v1::ParseRequest::new(sent, &setup)),
            };
            let reply = self.daemon.parse_on_device(request).await?.into_inner();
            for result in reply.results {
                printer.print(self.out, &result.try_into()?, Some(&reply.release), None)?;
            }
            chunk = packets.next_chunk(self.out)?;
        }
        drop(packets);
        printer.finish(self.out);
        Ok(())
    }

    async fn stats(&mut self, device: String) -> Done {
        let stats =
            self.daemon.get_device_stats(v1::GetDeviceStatsRequest { device }).await?.into_inner();
        if self.out.is_json {
            return self.out.json(&stats_json(&stats));
        }
        if !stats.interface.is_empty() {
            self.out.line(if stats.interface_error.is_empty() {
                format!("reading {}", stats.interface)
            } else {
                stats.interface_error
            })?;
        }
        if stats.heads > 0 {
            self.out.line(format!(
                "{} of {} run as machine code",
                stats.native_heads,
                count(stats.heads, "head")
            ))?;
        }
        if stats.unparsed > 0 || stats.releases.is_empty() {
            self.out.line(format!(
                "{} came while no release was active",
                count(stats.unparsed, "packet")
            ))?;
        }
        for release in stats.releases {
            let v1::ReleaseStats { ok, truncated, malformed, kernel_drops, .. } = release;
            let name = views::version(&release.spec, &release.release)
                + if release.active { " (active)" } else { "" };
            self.out.line(format!("{name}: {ok} ok, {truncated} truncated, {malformed} malformed{}, {kernel_drops} dropped by the kernel", beyond_window(release.beyond_window)))?;
            let row = |header: v1::HeaderCount| {
                [format!("  {}", header.layer), header.header, header.packets.to_string()]
            };
            self.out
                .table(["  LAYER", "HEADER", "PACKETS"], release.headers.into_iter().map(row))?;
        }
        Ok(())
    }

    async fn tap(&mut self, device: String, rate: u32, wanted: u64) -> Done {
        let mut samples = self
            .daemon
            .tap_device(v1::TapDeviceRequest { device, tap: Some(v1::TapRequest { rate }) })
            .await?
            .into_inner();
        self.out.note(format!("sampling at most {} a second", count(rate, "packet")));
        let mut printer = Printer::default();
        for _ in 0..wanted {
            let Some(sample) = samples.message().await? else { break };
            printer.packets += sample.skipped;
            printer.print(
                self.out,
                &sample.result.unwrap_or_default().try_into()?,
                Some(&sample.release),
                None,
            )?;
            self.out.flush()?;
        }
        Ok(())
    }
}

fn stats_json(stats: &v1::Stats) -> Value {
    let header = |count: &v1::HeaderCount| json!({ "layer": count.layer, "header": count.header, "packets": count.packets });
    let release = |release: &v1::ReleaseStats| {
        json!({
            "spec": release.spec,
            "release": release.release,
            "active": release.active,
            "ok": release.ok,
            "truncated": release.truncated,
            "malformed": release.malformed,
            "beyond_window": release.beyond_window,
            "kernel_drops": release.kernel_drops,
            "headers": Value::from_iter(release.headers.iter().map(header)),
        })
    };
    let [interface, error] = [&stats.interface, &stats.interface_error]
        .map(|text| Some(text).filter(|text| !text.is_empty()));
    json!({
        "interface": interface,
        "interface_error": error,
        "unparsed": stats.unparsed,
        "heads": stats.heads,
        "native_heads": stats.native_heads,
        "releases": Value::from_iter(stats.releases.iter().map(release)),
    })
}
