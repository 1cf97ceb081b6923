//! Compiles `etcd.proto` with protox, so that nobody needs `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=etcd.proto");
    let descriptors = protox::compile(["etcd.proto"], ["."])?;
    Ok(tonic_prost_build::configure().build_server(false).compile_fds(descriptors)?)
}
