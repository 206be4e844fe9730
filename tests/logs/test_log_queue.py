import logging
import select
import socket

from nimbus.log_queue import LogQueue


def test_lines_go_out_in_order_in_writes_that_a_pipe_keeps_whole():
    lines = [f"{number} " + "x" * size for number, size in enumerate([5000, *[700] * 20, 9000, 1])]
    # This kind of socket shows where each write ends.
    ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
    with ours, theirs:
        theirs.settimeout(10)
        queue, written = LogQueue(ours.fileno(), "utf-8"), []
        for line in lines:
            queue.handle(logging.makeLogRecord({"msg": line}))
        while len(written) < len(lines):
            output = theirs.recv(100_000).decode()
            assert output.endswith("\n")
            assert len(output) <= select.PIPE_BUF or output.count("\n") == 1
            written += output.splitlines()
    assert written == lines
