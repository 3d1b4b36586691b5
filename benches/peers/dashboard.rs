//! What an open dashboard costs a node.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::Options;
use crate::report::Figure;
use crate::rig::Rig;
use crate::support::skew::Router;
use crate::support::{Dashboard, ServerBinary};

/// How long to measure. Each period of the dashboard and of the node's skew monitor divides it.
const SECONDS: u32 = 30;
/// All that a page with an open slot asks for.
const ROUTES: [&str; 5] = ["cluster", "timeline", "slots", "skew", "slots/3300"];
const TAGS: u64 = 1000;
const BIG_KEYS: u64 = 4096;

/// Measures the costly case: the node has all slots, half of its keys have tags, and its list of
/// big keys is full.
pub fn measure(rig: &Rig, options: &Options) -> Vec<Figure> {
    if rig.server.0 != ServerBinary::evenkeel().0 {
        return Vec::new();
    }
    let mut router = Router::new(std::slice::from_ref(&rig.node));
    router.run((0..options.keys).map(|it| match it % 2 {
        0 => format!("SET key:{it} {it:064}"),
        _ => format!("SET {{{}}}:{it} {it:064}", it / 2 % TAGS),
    }));
    router.run((0..BIG_KEYS).map(|it| format!("SETRANGE big:{it} 8000 x")));
    let dashboard = Dashboard::start(&rig.node);
    sleep(Duration::from_secs(5));

    let alone = percent_of_core(rig, || ());
    let watched = percent_of_core(rig, || {
        for route in ROUTES {
            dashboard.wait_for(route, |_| true);
        }
    });
    let figure =
        |what, percent| Figure::less_is_better(format!("{what}: percent of a core"), percent);
    vec![figure("An idle node with many tags", alone), figure("An open dashboard", watched - alone)]
}

fn percent_of_core(rig: &Rig, each_second: impl Fn()) -> f64 {
    let started = Instant::now();
    let spent = rig.cpu_time_of(|| {
        for second in 1..=SECONDS {
            each_second();
            sleep(Duration::from_secs(second.into()).saturating_sub(started.elapsed()));
        }
    });
    100.0 * spent.div_duration_f64(started.elapsed())
}
