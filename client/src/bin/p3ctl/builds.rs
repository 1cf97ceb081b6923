//! `build` and `releases`.

use p3_client::v1;
use p3_compiler::{Compiler, SourceError, Sources};
use p3_files::DiskSources;
use serde_json::{Value, json};

use crate::failure::{Done, Failure};
use crate::{Session, views};

impl Session<'_> {
    pub async fn build(&mut self, spec: String, from: Option<String>) -> Done {
        let mut sources = Vec::new();
        if let Some(file) = from {
            // A build here finds the files that the spec imports.
            let local = Compiler::new().build(&file, &DiskSources::anywhere());
            if local.files().is_empty() {
                self.out.diagnostics(local.diagnostics());
                return Err(Failure::SHOWN);
            }
            let path = p3_verify::cases_path(&file);
            let cases = match DiskSources::anywhere().read(&path) {
                Err(SourceError::NotFound) => None,
                read => Some(read.map_err(|why| Failure::file(&path, why))?),
            };
            sources.extend(local.files().iter().chain(&cases).map(|file| v1::SourceFile {
                path: file.name.clone(),
                content: file.bytes.to_vec(),
            }));
        }
        let report = self.daemon.build(v1::BuildRequest { spec, sources }).await?.into_inner();
        if self.out.is_json {
            self.out.json(&views::build(&report))?;
        } else {
            self.out.diagnostics(&views::diagnostics(&report.diagnostics));
            self.out.diagnostics(&views::diagnostics(&report.case_errors));
            self.out.line(views::build_line(&report))?;
            let compiled = report.layers.iter().filter(|layer| layer.compiled && report.ok);
            self.out.table(
                ["LAYER", "WHY"],
                compiled.map(|layer| [layer.name.clone(), layer.reason.clone()]),
            )?;
        }
        if report.ok && report.case_errors.is_empty() { Ok(()) } else { Err(Failure::SHOWN) }
    }

    pub async fn releases(&mut self, spec: Option<String>) -> Done {
        let releases = self
            .daemon
            .list_releases(v1::ListReleasesRequest { spec: spec.unwrap_or_default() })
            .await?
            .into_inner()
            .releases;
        if self.out.is_json {
            let each = |release: &v1::Release| json!({ "spec": release.spec, "release": release.id, "built": views::time(release.built) });
            return self.out.json(&Value::from_iter(releases.iter().map(each)));
        }
        let row = |release: &v1::Release| {
            [
                views::version(&release.spec, &release.id),
                views::time(release.built).unwrap_or_default(),
            ]
        };
        self.out.table(["RELEASE", "BUILT"], releases.iter().map(row))
    }
}
