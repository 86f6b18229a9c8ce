"""What the nodes log of a call does not depend on how it has travelled."""

from rig import fetch, wait_for


def test_a_late_answer_to_a_streamed_request_is_logged_as_slow_at_both_ends(nodes, app, capfd):
    assert fetch(nodes.http(app.port), "/sleep/1.2", "POST", bytes(400_000)).status == 200
    log = []

    def has_both_lines():
        log.append(capfd.readouterr().err)
        return all(f"a {kind} was slow" in "".join(log) for kind in ["request", "call"])

    wait_for(has_both_lines, "both lines")
