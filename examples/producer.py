"""python3 producer.py HOST PORT [KEY] < FILE stores each line as a frame, 1,000 at a time. See docs/protocol.md."""
import collections, itertools, json, os, socket, struct, sys, time, uuid

HELLO, WELCOME, DATA, ACK, REJECT, PING, PONG, GOAWAY, ERROR = range(1, 10)
FINAL_CODES = {"bad-hello", "unauthorized", "bad-sequence", "bad-frame"}
WINDOW_FRAMES, MAX_ATTEMPTS, SILENCE_SECONDS = 1000, 30, 45
if len(sys.argv) < 3:
    sys.exit(__doc__)
address, key = (sys.argv[1], int(sys.argv[2])), "".join(sys.argv[3:4]).encode()
hello = {"version": 1, "producer": "python", "instance": str(uuid.uuid4()), "token": os.getenv("PENSTOCK_TOKEN")}
lines = enumerate((line.rstrip(b"\r\n") for line in sys.stdin.buffer), start=1)
unacknowledged, rejected, failures = collections.OrderedDict(), set(), 0


def frame(kind, body):
    return struct.pack(">IB", 1 + len(body), kind) + body


def read(replies, size):
    if len(data := replies.read(size)) < size:
        raise ConnectionError("the service closed the connection")
    return data


def converse(connection, replies):
    """Resends, then sends a window at a time. Returns once all is acknowledged; raises OSError to reconnect."""
    global failures
    connection.sendall(frame(HELLO, json.dumps(hello).encode()) + b"".join(unacknowledged.values()))
    is_leaving = False
    while True:
        if not unacknowledged:
            if is_leaving:
                raise ConnectionError("the service asked for a new connection")
            for sequence, line in itertools.islice(lines, WINDOW_FRAMES):
                unacknowledged[sequence] = frame(DATA, struct.pack(">QB", sequence, len(key)) + key + line)
            if not unacknowledged:
                return
            connection.sendall(b"".join(unacknowledged.values()))
        length, kind = struct.unpack(">IB", read(replies, 5))
        body = read(replies, length - 1)
        if kind == ACK:
            failures = 0
            while unacknowledged and next(iter(unacknowledged)) <= int.from_bytes(body, "big"):
                unacknowledged.popitem(last=False)
        elif kind == REJECT:
            rejected.add(sequence := int.from_bytes(body[:8], "big"))
            print(f"line {sequence} was rejected: {json.loads(body[8:])}", file=sys.stderr)
        elif kind == PING:
            connection.sendall(frame(PONG, body))
        elif kind == GOAWAY:
            is_leaving = True
        elif kind == ERROR:
            reason = json.loads(body)
            raise (SystemExit if reason["code"] in FINAL_CODES else ConnectionError)(str(reason))


while failures < MAX_ATTEMPTS:
    try:
        with socket.create_connection(address, SILENCE_SECONDS) as connection, connection.makefile("rb") as replies:
            converse(connection, replies)
        sys.exit(1 if rejected else 0)
    except OSError as error:
        failures += 1
        print(f"{error}; trying again", file=sys.stderr)
        time.sleep(min(3, 0.05 * 2**failures))
sys.exit(f"gave up after {MAX_ATTEMPTS} attempts")
