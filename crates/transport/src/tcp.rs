//! TCP connections: reaching a name that has several addresses, and noticing a peer that has gone.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use rustix::net::sockopt;
use tokio::net::TcpStream;
use tokio::task::JoinSet;

/// RFC 8305's "Connection Attempt Delay".
const HEAD_START: Duration = Duration::from_millis(250);

/// A quiet connection is probed after this long, and again at this interval.
const PROBE: Duration = Duration::from_secs(5);
const PROBES: u32 = 3;

/// Has small messages sent at once, and the kernel find out if the other host vanishes. Its probes,
/// unlike HTTP/2 pings, are answered even while the other process is stopped or busy.
pub(crate) fn tune(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    sockopt::set_socket_keepalive(stream, true)?;
    sockopt::set_tcp_keepidle(stream, PROBE)?;
    sockopt::set_tcp_keepintvl(stream, PROBE)?;
    Ok(sockopt::set_tcp_keepcnt(stream, PROBES)?)
}

/// Connects to whichever of `addresses` answers first, as RFC 8305 describes: the two families take
/// turns, and each attempt gets a head start on the next, unless it fails sooner.
pub(crate) async fn connect(addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
    let (mut untried, mut attempts) = (alternating(addresses).into_iter(), JoinSet::new());
    let mut failure = io::Error::other("the name has no address");
    loop {
        untried.next().map(|address| attempts.spawn(TcpStream::connect(address)));
        let ended = match untried.len() {
            0 => Ok(attempts.join_next().await),
            _ => tokio::time::timeout(HEAD_START, attempts.join_next()).await,
        };
        match ended {
            Ok(Some(attempt)) => match attempt? {
                Ok(stream) => return give_up_in_time(&stream).map(|()| stream),
                Err(error) => failure = error,
            },
            Ok(None) => return Err(failure),
            Err(_head_start_is_over) => {}
        }
    }
}

/// Probes stop while a request is unacknowledged, so that gets the same limit. A server must not do
/// this, as it would also drop a client that has stopped reading.
fn give_up_in_time(stream: &TcpStream) -> io::Result<()> {
    tune(stream)?;
    Ok(sockopt::set_tcp_user_timeout(stream, (PROBE * (PROBES + 1)).as_millis() as u32)?)
}

/// The first address, then the first of the other family, and so on.
fn alternating(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let mut seen = [0, 0];
    let with_turn = |address: SocketAddr| {
        let of_its_family = &mut seen[usize::from(address.is_ipv6())];
        *of_its_family += 1;
        (*of_its_family, address)
    };
    let mut turns: Vec<_> = addresses.into_iter().map(with_turn).collect();
    turns.sort_by_key(|(turn, _)| *turn);
    turns.into_iter().map(|(_, address)| address).collect()
}

#[cfg(test)]
mod tests {
    use tokio::net::{TcpListener, TcpSocket};

    use super::*;

    #[tokio::test]
    async fn a_silent_or_refusing_address_does_not_keep_the_next_from_being_tried() {
        // Linux ignores a connection to a listener whose queue is full.
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let full = socket.listen(0).unwrap();
        let silent = full.local_addr().unwrap();
        let _queued = TcpStream::connect(silent).await.unwrap();
        let unheard = TcpSocket::new_v4().unwrap();
        unheard.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let refusing = unheard.local_addr().unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let open = listener.local_addr().unwrap();

        let stream = connect(vec![silent, refusing, open]).await.unwrap();
        assert_eq!(stream.peer_addr().unwrap(), open);
        let refused = connect(vec![refusing]).await.unwrap_err();
        assert_eq!(refused.kind(), io::ErrorKind::ConnectionRefused);
    }

    #[test]
    fn the_families_take_turns() {
        let list = |text: &str| text.split(' ').map(|at| at.parse().unwrap()).collect::<Vec<_>>();
        assert_eq!(
            alternating(list("[::1]:1 [::1]:2 [::1]:3 127.0.0.1:4")),
            list("[::1]:1 127.0.0.1:4 [::1]:2 [::1]:3")
        );
    }
}
