//! Why a release cannot run in the kernel, or the kernel cannot be used.

use std::io;
use std::path::PathBuf;

use p3_tables::SetupError;

/// What a release has, or lacks, that keeps it from becoming a program.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Unfit {
    #[error("layer {0} has a length that reads more than 32 bits at once, which eBPF cannot do")]
    WideLength(String),
    #[error("layer {0} has more than 255 heads, which is the limit in the kernel")]
    TooManyHeads(String),
    #[error("{what} {needed} bytes, and the kernel's limit is {limit}")]
    TooLarge { what: &'static str, needed: usize, limit: usize },
    #[error("the names {0:?} and {1:?} have the same number in a result; rename one")]
    SameNumber(String, String),
    #[error("no layer has the register {0:?} for the flow; name others with --flow")]
    NoFlow(String),
    #[error("the flow's register {0:?} {1}")]
    BadFlow(String, &'static str),
    #[error("a flow dissector starts after Ethernet, and the spec's first header {0}")]
    NotEthernet(&'static str),
    #[error(transparent)]
    Setup(#[from] SetupError),
    /// A fault of this crate's.
    #[error("the release cannot be planned: {0}")]
    Plan(String),
}

/// Why the kernel did not do what was asked. Each message says what to do about it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum KernelError {
    #[error(transparent)]
    Unfit(#[from] Unfit),
    #[error(
        "eBPF takes root, or CAP_BPF, CAP_NET_ADMIN and CAP_PERFMON; try \
         `setcap cap_bpf,cap_net_admin,cap_perfmon+ep` on p3dev"
    )]
    NotPermitted,
    #[error(
        "this is Linux {0}, and the kernel back ends need 6.6 or later; use `--backend software`"
    )]
    OldKernel(String),
    #[error(
        "{0:?} is not on a BPF file system; run `mount -t bpf bpf /sys/fs/bpf`, or give --pins a \
         folder on one"
    )]
    NoPins(PathBuf),
    #[error("there is no Ethernet interface {0:?}; XDP cannot use loopback either")]
    NoInterface(String),
    #[error(
        "{0} has another owner's program, which is left as it is; `bpftool link` shows it, and \
         `p3dev --detach` removes one of ours"
    )]
    Taken(String),
    #[error(
        "{0} will not run XDP with its MTU, or as it is set up; lower that with `ip link set {0} mtu \
         1500`, and give a program for --then the section `xdp.frags`"
    )]
    Mtu(String),
    #[error("there is no CPU {0} to spread packets to")]
    NoCpu(u32),
    #[error(
        "the program {program:?} was not built for this release's layout, {layout}, or its maps are \
         not pinned beside it; build it with the header from `p3ctl compile --emit c-header`"
    )]
    OtherLayout { program: PathBuf, layout: String },
    #[error("the kernel's verifier refuses the program: {0}")]
    Refused(String),
    #[error("cannot {0}: {1}")]
    System(String, #[source] io::Error),
}

impl KernelError {
    /// Makes the error for a failure to do `what`.
    pub(crate) fn of(what: impl ToString) -> impl FnOnce(io::Error) -> Self {
        move |error| match error.raw_os_error() {
            Some(libc::EPERM) => Self::NotPermitted,
            _ => Self::System(what.to_string(), error),
        }
    }

    /// Whether the release is at fault, so that trying it again would not help.
    pub fn is_about_release(&self) -> bool {
        matches!(self, Self::Unfit(_) | Self::OtherLayout { .. } | Self::Refused(_))
    }
}
