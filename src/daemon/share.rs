//! A Modbus TCP server for other programs, since the devices take one client only. It answers from
//! the registers last read where those are fresh, and else queues behind control like a poll.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio_modbus::server::Service;
use tokio_modbus::server::tcp::Server;
use tokio_modbus::{ExceptionCode, Request, Response, SlaveRequest};

use super::handle::Handle;
use super::share_clients::{Clients, MAX_CLIENTS, Place};
use crate::bus::{Extent, Failure, Fault, Words, Work};
use crate::common::point::{Event, Level};
use crate::config::DeviceId;
use crate::config::bus::ShareConfig;
use crate::profile::{Profile, Table, WriteStyle};

/// A dropped client's request stays in the queue, so the number of clients does not bound these.
const MAX_REQUESTS: usize = 2 * MAX_CLIENTS;
const KEEPALIVE: Duration = Duration::from_secs(60);
const MAX_READ_REGISTERS: u16 = 125;

pub async fn serve(
    listener: std::net::TcpListener,
    settings: ShareConfig,
    handle: Arc<Handle>,
) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    let server = Server::new(TcpListener::from_std(listener)?);
    let (clients, requests) = (Clients::default(), Arc::new(Semaphore::new(MAX_REQUESTS)));
    let welcome = |stream: TcpStream, _| {
        let client = clients.admit(&stream).ok();
        let client = client.map(|place| {
            Client(Arc::new(Session {
                handle: handle.clone(),
                settings: settings.clone(),
                place,
                requests: requests.clone(),
            }))
        });
        // Or a client that vanishes would keep its place for ever.
        SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE)).ok();
        stream.set_nodelay(true).ok();
        std::future::ready(Ok(client.map(|client| (client, stream))))
    };
    loop {
        server.serve(&welcome, drop).await.ok();
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

struct Client(Arc<Session>);

struct Session {
    handle: Arc<Handle>,
    settings: ShareConfig,
    place: Arc<Place>,
    requests: Arc<Semaphore>,
}

impl Service for Client {
    type Request = SlaveRequest<'static>;
    type Response = Response;
    type Exception = ExceptionCode;
    type Future = BoxFuture<'static, Result<Response, ExceptionCode>>;

    fn call(&self, request: Self::Request) -> Self::Future {
        let session = self.0.clone();
        Box::pin(async move { session.answer(request).await }) as Pin<Box<_>>
    }
}

impl Session {
    async fn answer(
        &self,
        SlaveRequest { slave, request }: SlaveRequest<'static>,
    ) -> Result<Response, ExceptionCode> {
        self.place.note_request();
        let _turn = self.requests.try_acquire().map_err(|_| ExceptionCode::ServerDeviceBusy)?;
        let device = self.device(slave).ok_or(ExceptionCode::GatewayPathUnavailable)?;
        match request {
            Request::ReadHoldingRegisters(address, count) => self
                .read(device, Table::Holding, address, count)
                .await
                .map(Response::ReadHoldingRegisters),
            Request::ReadInputRegisters(address, count) => self
                .read(device, Table::Input, address, count)
                .await
                .map(Response::ReadInputRegisters),
            Request::WriteSingleRegister(address, word) if self.settings.allow_writes => self
                .write(device, address, &[word])
                .await
                .map(|()| Response::WriteSingleRegister(address, word)),
            Request::WriteMultipleRegisters(address, words) if self.settings.allow_writes => self
                .write(device, address, &words)
                .await
                .map(|()| Response::WriteMultipleRegisters(address, words.len() as u16)),
            _ => Err(ExceptionCode::IllegalFunction),
        }
    }

    /// By its own unit id. Over TCP, 255 means the device itself, so that is the first one.
    fn device(&self, unit: u8) -> Option<DeviceId> {
        let devices = &self.handle.config.devices;
        devices
            .iter()
            .position(|device| self.settings.unit_of(device) == unit)
            .or((unit == 255).then_some(self.handle.config.wiring.inverter.unwrap_or(0)))
    }

    async fn read(
        &self,
        device: DeviceId,
        table: Table,
        address: u16,
        count: u16,
    ) -> Result<Vec<u16>, ExceptionCode> {
        let extent = Extent::new(table, address, count);
        if !(1..=MAX_READ_REGISTERS).contains(&count) {
            return Err(ExceptionCode::IllegalDataValue);
        }
        if extent.end > 1 << 16 {
            return Err(ExceptionCode::IllegalDataAddress);
        }
        self.run(device, Work::ReadRaw(extent), Some(self.settings.max_age.0)).await
    }

    async fn write(
        &self,
        device: DeviceId,
        address: u16,
        words: &[u16],
    ) -> Result<(), ExceptionCode> {
        let profile = &self.handle.config.devices[device].profile;
        let signals = checked(profile, address, words)?;
        if signals.iter().any(|(signal, _)| self.handle.may_write(device, *signal).is_err()) {
            return Err(ExceptionCode::IllegalFunction);
        }
        // Clients like to repeat a setting for ever, which would wear the flash.
        let wears = signals.iter().any(|(signal, _)| profile.signals[*signal].persistent);
        let extent = Extent::new(Table::Holding, address, words.len() as u16);
        if wears
            && self.run(device, Work::ReadRaw(extent), None).await.is_ok_and(|held| held == words)
        {
            return Ok(());
        }
        let names: Vec<_> =
            signals.iter().map(|(signal, _)| &*profile.signals[*signal].name).collect();
        let text = format!("by a Modbus client: {} = {words:?}", names.join(", "));
        self.run(device, Work::Write { signals, session: None }, None).await?;
        // Setpoints may come every second, and would flood the events.
        if wears {
            self.handle.journal.recorder().event(Event::new(
                "write",
                Level::Info,
                &self.handle.config.devices[device].name,
                text,
            ));
        }
        Ok(())
    }

    async fn run(
        &self,
        device: DeviceId,
        work: Work,
        max_age: Option<Duration>,
    ) -> Result<Vec<u16>, ExceptionCode> {
        let done = self
            .handle
            .job(device, work, max_age)
            .await
            .map_err(|_| ExceptionCode::GatewayPathUnavailable)?;
        match done.failure {
            None => Ok(done.raw),
            Some(Failure::Line(Fault::Exception(code))) => Err(ExceptionCode::new(code)),
            Some(Failure::Expired) => Err(ExceptionCode::ServerDeviceBusy),
            Some(_) => Err(ExceptionCode::GatewayTargetDevice),
        }
    }
}

/// Only whole, writable, unprotected signals at a known address, with values in their range.
fn checked(
    profile: &Profile,
    address: u16,
    mut words: &[u16],
) -> Result<Vec<Words>, ExceptionCode> {
    let (mut signals, mut address) = (Vec::new(), u32::from(address));
    while !words.is_empty() {
        let found = profile.signals.iter().enumerate().find_map(|(id, signal)| {
            let registers = signal.registers().filter(|r| {
                u32::from(r.address) == address && r.layout.is_none() && r.is_plain()
            })?;
            let own = words
                .get(..registers.codec.count.into())
                .filter(|_| signal.writable() && !signal.protected)?;
            Some((id, signal, own))
        });
        let (id, signal, own) = found.ok_or(ExceptionCode::IllegalDataAddress)?;
        signal
            .decode(own)
            .value()
            .filter(|value| signal.encode(value).is_ok())
            .ok_or(ExceptionCode::IllegalDataValue)?;
        signals.push((id, own.to_vec()));
        (address, words) = (address + own.len() as u32, &words[own.len()..]);
    }
    let fits =
        signals.len() == 1 || (!signals.is_empty() && profile.modbus.write != WriteStyle::OneByOne);
    fits.then_some(signals).ok_or(ExceptionCode::IllegalDataValue)
}
