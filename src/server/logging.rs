//! Sets up the log, as `logfile` and `loglevel` say.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;

use tokio::sync::watch;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::prelude::*;

use super::error::{StartError, failed};
use super::log_lines::LineFormatter;
use crate::config::{LogLevel, Settings};
use crate::persistence::FILE_MODE;
use crate::store::Store;

/// Installs the process's logger. It can be called only once.
pub fn start(
    settings: watch::Receiver<Arc<Settings>>,
    store: Arc<Store>,
) -> Result<(), StartError> {
    let writer = match settings.borrow().logfile.clone() {
        None => BoxMakeWriter::new(std::io::stdout),
        Some(path) => {
            let what = format!("cannot open logfile '{}'", path.display());
            // The file is opened for each line, as in Redis, so that logrotate needs no signal.
            let mut options = File::options();
            options.create(true).append(true).mode(FILE_MODE);
            let open = move || options.open(&path);
            open().map_err(failed(what))?;
            BoxMakeWriter::new(move || {
                tracing_subscriber::fmt::writer::OptionalWriter::from(open().ok())
            })
        }
    };
    let formatter = LineFormatter { settings: settings.clone(), store };
    let filter = dynamic_filter_fn(move |event, _| {
        *event.level() <= most_detailed(settings.borrow().loglevel)
    });
    // A log that cannot be written is no reason to stop serving.
    let lines = tracing_subscriber::fmt::layer()
        .log_internal_errors(false)
        .event_format(formatter)
        .with_writer(writer);
    tracing_subscriber::registry().with(lines.with_filter(filter)).init();
    Ok(())
}

fn most_detailed(level: LogLevel) -> LevelFilter {
    match level {
        LogLevel::Debug => LevelFilter::TRACE,
        LogLevel::Verbose => LevelFilter::DEBUG,
        LogLevel::Notice => LevelFilter::INFO,
        LogLevel::Warning => LevelFilter::WARN,
        LogLevel::Nothing => LevelFilter::OFF,
    }
}
