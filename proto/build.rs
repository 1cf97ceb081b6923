//! Compiles the `.proto` files with protox, so that nobody needs `protoc`.

use std::path::PathBuf;
use std::{env, error::Error, fs};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=p3");
    let mut compiler = protox::Compiler::new(["."])?;
    compiler.include_imports(true).include_source_info(true);
    compiler.open_files(["p3/v1/control.proto", "p3/v1/device.proto"])?;
    fs::write(
        PathBuf::from(env::var("OUT_DIR")?).join("p3.bin"),
        compiler.encode_file_descriptor_set(),
    )?;
    Ok(tonic_prost_build::configure().btree_map(".").compile_fds(compiler.file_descriptor_set())?)
}
