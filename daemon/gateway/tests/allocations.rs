//! Once its buffers exist, a worker allocates nothing: on any back end, for a service, a `Client`
//! or a bridge. Nor does a `LocalClient`.

#![expect(unsafe_code, reason = "counting allocations takes an allocator")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::io::{BufReader, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use wsmp::{Client, Config, Io, Reply, Request, Server};
use wsmp_gateway::Gateway;
use wsmp_node::{Node, NodeConfig};
use wsmp_testbed::{INTERFACE, Lan, needs_root, wait_for};

const PATIENT: Duration = Duration::from_secs(25);
const SHAPES: [(usize, usize); 3] = [(64, 1), (64, 256), (60_000, 2)];

static ALLOCATIONS: AtomicU64 = AtomicU64::new(0);
thread_local!(static IS_WATCHED: Cell<bool> = const { Cell::new(false) });

fn is_a_worker() -> bool {
    let mut name = [0u8; 16];
    // SAFETY: the kernel writes at most 16 bytes.
    unsafe { libc::prctl(libc::PR_GET_NAME, name.as_mut_ptr()) };
    name.starts_with(b"wsmp-worker")
}

struct Counting;

// SAFETY: it only adds a count to the system's allocator, and the count needs no memory.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.fetch_add((IS_WATCHED.get() || is_a_worker()).into(), Ordering::Relaxed);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// A new high-water mark may still add a buffer, so the test is for one whole clean stretch.
fn assert_settles(what: &str, mut window: impl FnMut()) {
    let clean_stretch = || {
        let before = ALLOCATIONS.load(Ordering::Relaxed);
        (0..200).for_each(|_| window());
        assert!(before > 0, "allocations are not being counted");
        ALLOCATIONS.load(Ordering::Relaxed) == before
    };
    wait_for(&format!("200 windows of {what} without an allocation"), clean_stretch).unwrap();
}

fn window_of(client: &Client, service: u8, content: &[u8], in_flight: usize) {
    let start = |_| client.call(service, content).timeout(PATIENT).start();
    for call in (0..in_flight).map(start).collect::<Vec<_>>() {
        assert!(!call.wait().unwrap().is_empty());
    }
}

fn a_local_client_and_its_server(io: Io) {
    let lan = Lan::pair().unwrap();
    let config = Config::with_random_key().unwrap();
    let _server = lan.hosts[0]
        .enter(|| Server::builder(&config).io(io).interface(INTERFACE).start().unwrap());
    let builder =
        Client::builder(&config).io(io).interface(INTERFACE).timeout(PATIENT).retries(1000);
    let mut client = lan.hosts[1].enter(|| builder.connect_local([Lan::v4(0)]).unwrap());
    for (size, in_flight) in SHAPES {
        let content = vec![7; size];
        assert_settles(&format!("{size} B on {io}"), || {
            IS_WATCHED.set(true);
            (0..in_flight).for_each(|_| client.call(0, &content).submit(0).unwrap());
            while client.open_calls() > 0 {
                client.wait(PATIENT);
                client.poll(|_, reply| assert_eq!(reply.unwrap(), content));
            }
            IS_WATCHED.set(false);
        });
    }
}

fn a_client_on_a_worker() {
    let config = Config::with_random_key().unwrap();
    let longer = |_: Request<'_>, reply: Reply<'_>| reply.send(&[7; 5000]);
    let server = Server::builder(&config).listen("127.0.0.1:0").service(1, longer).start().unwrap();
    let client = server.client([server.address()]).unwrap();
    for (size, in_flight) in SHAPES {
        assert_settles(&format!("{size} B from a client"), || {
            window_of(&client, 0, &vec![7; size], in_flight)
        });
    }
    let client = server.client([server.address()]).unwrap();
    assert_settles("replies longer than their requests", || window_of(&client, 1, b"x", 16));
}

fn read_frame(stream: &mut impl Read) -> std::io::Result<Vec<u8>> {
    let mut prefix = [0; 4];
    stream.read_exact(&mut prefix)?;
    let mut body = vec![0; u32::from_be_bytes(prefix) as usize];
    stream.read_exact(&mut body).map(|()| body)
}

fn frame(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32).to_be_bytes(), body].concat()
}

fn echo_libranet(listener: &UnixListener) -> std::io::Result<()> {
    let stream = listener.accept()?.0;
    let mut input = BufReader::new(&stream);
    loop {
        let request = read_frame(&mut input)?;
        (&stream).write_all(&frame(&[&[4], &request[2..]].concat()))?;
    }
}

/// With two workers, some requests and answers cross from one to the other.
fn the_bridges() {
    let folder = tempfile::tempdir().unwrap();
    let application = UnixListener::bind(folder.path().join("app.sock")).unwrap();
    let path = wsmp_config::init(folder.path()).unwrap();
    let cpus = wsmp_testbed::two_cpus()
        .map_or(String::new(), |[one, two]| format!("cpus = '{one},{two}'"));
    let text = format!(
        "listen = '127.0.0.1:0'\n{cpus}\nclient.timeout = '25s'
         service = [{{ name = 'app', id = 1, socket = 'app.sock', timeout = '25s' }}]
         outbound = [{{ socket = 'out.sock', to = ['127.0.0.1'] }}]"
    );
    std::fs::write(&path, text).unwrap();
    std::thread::spawn(move || echo_libranet(&application));

    let settings = wsmp_config::Config::load(&path).unwrap();
    let config = NodeConfig::new(settings.clone(), settings.load_secrets().unwrap().keyring());
    let gateway = Gateway::start(|| {}).unwrap();
    let node =
        gateway.set_services(&settings.services, |services| Node::start(config, services)).unwrap();
    gateway.attach(&node).unwrap();
    let mut settings = settings;
    settings.outbounds[0].to = wsmp_config::Destination::Nodes(vec![node.address().to_string()]);
    gateway.set_outbounds(&settings, (&node, &Default::default()), || Ok(())).unwrap();

    let mut caller = BufReader::new(UnixStream::connect(folder.path().join("out.sock")).unwrap());
    for (size, in_flight) in [(64, 1), (64, 256), (16_000, 2)] {
        let len =
            if size < 128 { vec![size as u8] } else { vec![size as u8 | 0x80, (size >> 7) as u8] };
        let requests =
            frame(&[&[3, 1, 0, 0, 0, 0, 0], &len[..], &vec![7; size]].concat()).repeat(in_flight);
        assert_settles(&format!("{size} B through LibraNet"), || {
            caller.get_ref().write_all(&requests).unwrap();
            (0..in_flight).for_each(|_| assert_eq!(read_frame(&mut caller).unwrap()[0], 4));
        });
    }
    let client = Client::builder(&Config::load(&path).unwrap())
        .sessions(16)
        .connect([node.address()])
        .unwrap();
    assert_settles("requests to every worker", || window_of(&client, 1, b"x", 32));
}

/// The count is the whole process's, so the cases take turns.
#[test]
fn the_steady_state_allocates_nothing() {
    a_client_on_a_worker();
    the_bridges();
    needs_root!();
    [Io::Socket, Io::Xdp].into_iter().for_each(a_local_client_and_its_server);
}
