//! MQTT and Home Assistant discovery.
//!
//! - The client has a thread of its own, and reaches the rest only through [`Daemon`].
//! - Nothing outlives a connection: no state is sent late, and no command arrives late.
//! - Only `status` is retained, so the broker never hands anyone an old value.

mod commands;
mod connect;
mod discovery;
mod entities;
mod preset;
mod session;
mod state;
mod topics;

use std::cell::RefCell;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use tokio::sync::watch;

use self::preset::Preset;
use self::topics::Topics;
use crate::common::problem;
use crate::common::source::Mistake;
use crate::config::mqtt::MqttConfig;
use crate::config::{Config, DeviceConfig};
use crate::journal::{Alarm, Recorder, lower_priority};
use crate::status::Daemon;

/// The running client. Dropping it says `offline` and stops it, within a few seconds.
pub struct Mqtt {
    stop: watch::Sender<bool>,
    thread: Option<JoinHandle<()>>,
}

/// What lasts from one connection to the next.
struct Bridge {
    settings: MqttConfig,
    topics: Topics,
    /// Those whose signals are published.
    devices: Vec<DeviceConfig>,
    daemon: Arc<dyn Daemon>,
    preset: RefCell<Preset>,
    outage: Alarm,
    refusal: Alarm,
}

/// Finds the mistakes that [`start`] would.
pub fn check(config: &Config) -> Result<(), Mistake> {
    let options =
        |settings| connect::options(settings, &Topics::new(settings, &config.name)).map(drop);
    config.mqtt.iter().try_for_each(options)
}

/// `None` without an `[mqtt]` table. It never fails because of the broker.
pub fn start(
    config: &Config,
    daemon: Arc<dyn Daemon>,
    recorder: Recorder,
) -> Result<Option<Mqtt>, Mistake> {
    let Some(settings) = config.mqtt.clone() else { return Ok(None) };
    let topics = Topics::new(&settings, &config.name);
    let options = connect::options(&settings, &topics)?;
    let bridge = Bridge {
        devices: if settings.devices { config.devices.clone() } else { Vec::new() },
        settings,
        topics,
        daemon,
        preset: RefCell::new(Preset::load(&config.data_dir)),
        outage: Alarm::new(&recorder, problem::MQTT, "mqtt"),
        refusal: Alarm::new(&recorder, problem::MQTT_REFUSED, "mqtt"),
    };
    let (stop, stopped) = watch::channel(false);
    let work = move || {
        lower_priority();
        match tokio::runtime::Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => {
                runtime.block_on(session::keep_connected(&bridge, &options, &stopped));
                // A name lookup that hangs must not hold up the exit.
                runtime.shutdown_background();
            }
            Err(error) => bridge.outage.raise(format!("cannot start: {error}")),
        }
    };
    let thread = thread::Builder::new().name("mqtt".to_owned()).spawn(work);
    let thread = thread.inspect_err(|error| tracing::error!("mqtt: cannot start: {error}"));
    Ok(Some(Mqtt { stop, thread: thread.ok() }))
}

impl Drop for Mqtt {
    fn drop(&mut self) {
        self.stop.send_replace(true);
        self.thread.take().map(JoinHandle::join);
    }
}
