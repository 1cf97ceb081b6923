//! A TCP relay on loopback that can hold bytes back, as a network that has split does.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;

/// What a relay lets through. What it holds back arrives late, once it is let through again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Passing {
    /// Everything.
    #[default]
    Both,
    /// What callers send, and none of the answers.
    Requests,
    /// Nothing.
    Neither,
}

/// One switch for any number of relays. They last as long as the process.
#[derive(Clone, Default)]
pub struct Relays(Arc<(Mutex<Passing>, Condvar)>);

impl Relays {
    /// Gives an address that leads to each of `targets`. Both lists have commas between.
    pub fn to(&self, targets: &str) -> String {
        targets.split(',').map(|target| self.open(target.to_owned())).collect::<Vec<_>>().join(",")
    }

    /// Sets what they all let through.
    pub fn pass(&self, passing: Passing) {
        *self.0.0.lock().expect("no holder panics") = passing;
        self.0.1.notify_all();
    }

    fn open(&self, target: String) -> String {
        let listener = TcpListener::bind("127.0.0.1:0").expect("loopback has a free port");
        let (address, relays) = (listener.local_addr().expect("it is bound"), self.clone());
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Ok(far) = TcpStream::connect(&target) else { continue };
                let (near, far) = (Arc::new(near), Arc::new(far));
                relays.copy(near.clone(), far.clone(), |passing| passing != Passing::Neither);
                relays.copy(far, near, |passing| passing == Passing::Both);
            }
        });
        address.to_string()
    }

    fn copy(&self, from: Arc<TcpStream>, to: Arc<TcpStream>, is_open: fn(Passing) -> bool) {
        let switch = self.0.clone();
        thread::spawn(move || {
            let (mut buffer, _) = (vec![0; 64 << 10], to.set_nodelay(true));
            loop {
                let length = (&*from).read(&mut buffer).unwrap_or(0);
                let passing = switch.0.lock().expect("no holder panics");
                drop(switch.1.wait_while(passing, |passing| !is_open(*passing)));
                if length == 0 || (&*to).write_all(&buffer[..length]).is_err() {
                    return drop(to.shutdown(Shutdown::Write));
                }
            }
        });
    }
}
