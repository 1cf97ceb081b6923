//! A device's Prometheus metrics, read from its counters at each scrape. Every series is there from
//! the start, and no label holds a user's text.

use p3_tables::Status;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use crate::Device;

impl Device {
    /// The page that Prometheus reads.
    pub fn metrics(&self) -> String {
        let (totals, unparsed) = (self.plane().totals(), self.plane().stats().unparsed);
        let packets = Family::<[(&str, &str); 1], Counter>::default();
        for (status, count) in Status::ALL.iter().zip(totals.statuses) {
            packets.get_or_create(&[("status", status.name())]).inc_by(count);
        }
        let mut registry = Registry::with_prefix("p3dev");
        registry.register("packets", "Parsed packets, by status", packets);
        let drops = ConstCounter::new(totals.kernel_drops);
        registry.register("kernel_drops", "Packets that found no room in a ring", drops);
        let unparsed = ConstCounter::new(unparsed);
        registry.register("unparsed", "Packets that came while no release was active", unparsed);
        let degraded = ConstGauge::new(i64::from(self.ailment().is_some()));
        registry.register("degraded", "1 while its interface is down or its disk full", degraded);
        let mut page = String::new();
        let _ = prometheus_client::encoding::text::encode(&mut page, &registry);
        page
    }
}
