//! Compiles the `.proto` files with protox, so that nobody needs `protoc`.

use std::path::PathBuf;
use std::{env, error::Error, fs};

/// The requests of the calls that were added after the first release.
const LATER_CALLS: [&str; 5] = [
    "PublishRequest",
    "WaitForFollowersRequest",
    "AbortRolloutRequest",
    "ShadowRequest",
    "GetImageRequest",
];

/// Gives the later calls a body in the servers' traits, so that a server written before them still
/// compiles. tonic can do that for all calls, but then it drops the traits' types for streams.
fn add_default_bodies(mut code: String) -> Result<String, Box<dyn Error>> {
    const BODY: &str = r#" { drop(request); Err(tonic::Status::unimplemented("not served")) }"#;
    for request in LATER_CALLS {
        let parameter = code.find(&format!("request: tonic::Request<super::{request}>"));
        let end = parameter.and_then(|start| Some(start + code[start..].find(';')?));
        let end = end.ok_or(format!("no call takes {request}"))?;
        code.replace_range(end..=end, BODY);
    }
    Ok(code)
}

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=p3");
    let mut compiler = protox::Compiler::new(["."])?;
    compiler.include_imports(true).include_source_info(true);
    compiler.open_files(["p3/v1/control.proto", "p3/v1/device.proto"])?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("p3.bin"), compiler.encode_file_descriptor_set())?;
    tonic_prost_build::configure().btree_map(".").compile_fds(compiler.file_descriptor_set())?;
    let code = out.join("p3.v1.rs");
    Ok(fs::write(&code, add_default_bodies(fs::read_to_string(&code)?)?)?)
}
