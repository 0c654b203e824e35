//! Protected tunnels whatever their scheme, for the demonstration, the tests and the benchmarks.

use anyhow::{Context, Result};
use serde_json::Value;

use crate::{Lab, Network};

/// The values of a tunnel's `protection` that bring its traffic back after a failure.
pub const SCHEMES: [&str; 7] =
    ["segment", "facility", "1+1", "1:1", "shared-mesh", "packet-1+1", "reroute"];

/// A tunnel's settings for a scheme, with its return after a repair as quick as a lab wants it.
pub fn quick_return(scheme: &str) -> String {
    let timer = match scheme {
        "1+1" | "1:1" | "shared-mesh" => "wait-to-restore = '500ms'",
        "reroute" | "facility" => "reoptimize = '1s'",
        _ => "",
    };
    format!("protection = '{scheme}'\n{timer}\n")
}

impl Network {
    /// Four routers, where the shorter way from `r1` to `r3` is by `r2` and the longer by `r4`.
    pub fn ring() -> Self {
        let mut network = Self::new();
        network.path(&["r1", "r2", "r3"]);
        network.link("r1", "r4").metric(20);
        network.link("r4", "r3").metric(20);
        network
    }
}

impl Lab {
    /// Waits until BFD is up on all of a router's interfaces, and past its slow start.
    pub fn wait_for_bfd(&self, router: &str) -> Result<()> {
        let is_fast = |session: &Value| {
            let is_short = |key| session[key].as_f64().is_some_and(|time| time < 1000.0);
            session["state"] == "up" && is_short("interval_ms") && is_short("detection_ms")
        };
        self.wait_for_each(router, "bfd", is_fast).map(drop)
    }

    /// Waits until every tunnel of the first router of `route` follows it, and is as ready for a
    /// failure as its scheme can be.
    pub fn wait_until_protected(&self, route: &[&str]) -> Result<()> {
        let (head, tail) = route.first().zip(route.last()).context("the route is empty")?;
        route.iter().try_for_each(|router| self.wait_for_bfd(router))?;
        self.wait_for_each(head, "tunnels", |tunnel| {
            let is_ready = tunnel["protected"] == true || tunnel["protection"] == "reroute";
            is_ready && tunnel["active"] == "working" && tunnel["route"] == Value::from(route)
        })?;
        let is_at_rest = |it: &Value| it["request"].is_null() || it["request"] == "no-request";
        for end in [head, tail] {
            self.wait_for_each(end, "protection", is_at_rest)?;
        }
        let is_idle = |backup: &Value| backup["in_use"] == false && backup["bandwidth"] == 0;
        for router in route {
            self.wait_for_each(router, "backups", is_idle)?;
        }
        Ok(())
    }
}
