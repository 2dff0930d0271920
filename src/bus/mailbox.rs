//! tokio-modbus as an encoder and decoder: it writes to and reads from memory, and the link
//! carries the bytes, with the guard in between.

use std::borrow::Cow;
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use futures_util::FutureExt;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_modbus::client::{self, Client};
use tokio_modbus::prelude::{Response, Slave, SlaveContext};

use super::exchange::{Fault, Request};
use super::guard::Framing;
use crate::common::lock;
use crate::profile::Table;

#[derive(Clone, Debug, Default)]
struct Mailbox(Arc<Mutex<Letters>>);

#[derive(Debug, Default)]
struct Letters {
    request: Vec<u8>,
    reply: Vec<u8>,
}

impl AsyncRead for Mailbox {
    // Registers no waker: `call` polls again itself once the reply is in.
    fn poll_read(
        self: Pin<&mut Self>,
        _: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let reply = &mut lock(&self.0).reply;
        let length = reply.len().min(buffer.remaining());
        buffer.put_slice(reply.drain(..length).as_slice());
        if length == 0 { Poll::Pending } else { Poll::Ready(Ok(())) }
    }
}

impl AsyncWrite for Mailbox {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        lock(&self.0).request.extend_from_slice(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

pub struct Protocol {
    client: client::Context,
    mailbox: Mailbox,
}

impl Protocol {
    pub fn new(framing: Framing) -> Self {
        let mailbox = Mailbox::default();
        let client = match framing {
            Framing::Rtu => client::rtu::attach(mailbox.clone()),
            Framing::Tcp => client::tcp::attach(mailbox.clone()),
        };
        Self { client, mailbox }
    }

    /// `carry` takes the request's bytes to the device and returns the guarded reply.
    pub async fn call(
        &mut self,
        unit: u8,
        request: &Request,
        carry: impl AsyncFnOnce(Vec<u8>) -> Result<Vec<u8>, Fault>,
    ) -> Result<Vec<u16>, Fault> {
        self.client.set_slave(Slave(unit));
        let mut call = self.client.call(translate(request));
        if (&mut call).now_or_never().is_some() {
            return Err(Fault::Mismatch);
        }
        let bytes = std::mem::take(&mut lock(&self.mailbox.0).request);
        let reply = carry(bytes).await?;
        lock(&self.mailbox.0).reply = reply;
        match call.now_or_never() {
            Some(Ok(Ok(
                Response::ReadHoldingRegisters(words) | Response::ReadInputRegisters(words),
            ))) => Ok(words),
            Some(Ok(Ok(_))) => Ok(Vec::new()),
            Some(Ok(Err(code))) => Err(Fault::Exception(code.into())),
            _ => Err(Fault::Disconnected("a checked reply could not be decoded".to_owned())),
        }
    }
}

fn translate(request: &Request) -> tokio_modbus::Request<'_> {
    use tokio_modbus::Request as Modbus;
    match request {
        Request::Read(extent) => match extent.table {
            Table::Holding => {
                Modbus::ReadHoldingRegisters(extent.start as u16, extent.count() as u16)
            }
            Table::Input => Modbus::ReadInputRegisters(extent.start as u16, extent.count() as u16),
        },
        Request::WriteOne { address, word } => Modbus::WriteSingleRegister(*address, *word),
        Request::WriteMany { address, words } => {
            Modbus::WriteMultipleRegisters(*address, Cow::Borrowed(words))
        }
    }
}
