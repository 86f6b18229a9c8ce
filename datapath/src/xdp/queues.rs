//! How many receive queues an interface has now.

#![expect(unsafe_code, reason = "the ethtool request is an ioctl")]

use std::net::UdpSocket;
use std::os::fd::AsRawFd;

const GET_CHANNELS: u32 = 0x3c;

/// The active count, not the most that the device could have. One if the driver does not say.
pub(super) fn active(interface: &str) -> u32 {
    // `struct ethtool_channels`: the command, four maximums, then RX, TX, other and combined.
    let mut channels = [GET_CHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
    let mut request = libc::ifreq {
        ifr_name: [0; _],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: channels.as_mut_ptr().cast() },
    };
    let name = request.ifr_name.iter_mut().take(libc::IFNAMSIZ - 1);
    name.zip(interface.bytes()).for_each(|(place, byte)| *place = byte as _);
    if let Ok(socket) = UdpSocket::bind("0.0.0.0:0") {
        // SAFETY: the name ends in a zero, and the data points at as much as this command writes.
        // On failure nothing is written.
        unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
    }
    let [.., receive_only, _, _, combined] = channels;
    (receive_only + combined).max(1)
}
