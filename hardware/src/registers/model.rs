//! The registers of the Verilator model, over its socket.

use std::io::{self, BufReader, BufWriter, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use p3_tables::Bytes;

use super::Registers;

const READ: u32 = 1;
const WRITE: u32 = 2;
const PATIENCE: Duration = Duration::from_secs(20);

pub(super) struct Model {
    requests: BufWriter<UnixStream>,
    replies: BufReader<UnixStream>,
}

impl Model {
    pub fn connect(path: &Path) -> io::Result<Self> {
        let socket = UnixStream::connect(path)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        Ok(Self { requests: BufWriter::new(socket.try_clone()?), replies: BufReader::new(socket) })
    }

    fn send(&mut self, request: u32, at: Bytes, words: &[u32]) -> io::Result<()> {
        let head = [request, 1 + words.len() as u32, at.0];
        head.iter().chain(words).try_for_each(|word| self.requests.write_all(&word.to_le_bytes()))
    }

    fn receive(&mut self) -> io::Result<u32> {
        let mut word = [0; 4];
        self.replies.read_exact(&mut word).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => io::Error::other("the model closed its socket"),
            io::ErrorKind::WouldBlock => io::Error::other("the model does not answer"),
            _ => error,
        })?;
        Ok(u32::from_le_bytes(word))
    }
}

impl Registers for Model {
    fn read(&mut self, at: Bytes, words: &mut [u32]) -> io::Result<()> {
        self.send(READ, at, &[words.len() as u32])?;
        self.requests.flush()?;
        if self.receive()? != words.len() as u32 {
            return Err(io::Error::other("what listens there is not the model"));
        }
        words.iter_mut().try_for_each(|word| self.receive().map(|received| *word = received))
    }

    fn write(&mut self, at: Bytes, words: &[u32]) -> io::Result<()> {
        self.send(WRITE, at, words)
    }
}
