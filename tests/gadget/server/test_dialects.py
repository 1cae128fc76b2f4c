"""Each kind of peer gets right images, and answers that it can read."""

import json
import logging

import ismrmrd
import numpy as np
import pytest

from gadget.mrd.wire import CLOSE, Id, Text
from tests.support.serving import Peer, ask, assert_same_images, reference, serving
from tests.support.streams import (
    by_name,
    by_text,
    capture,
    measurement,
    noise_lines,
    radial_scan,
    replay,
    stream,
    with_elements,
)

OUR_PROPERTY = [('"iterations"', '"output.complex"'), ('"7"', '"true"')]
OUR_JSON = [('"iterations": "7"', '"OutputComplex": "True"'), ("sendmaps", "outputmaps")]
COMPLEX = ("output.complex=true",)


@pytest.fixture(scope="module")
def port():
    with serving() as port:
        yield port


def parameters(**values):
    return Text(Id.TEXT, json.dumps({"version": "1.1.0", "parameters": values}).encode())


def series_of(answer):
    return sorted({image.image_series_index for image in answer.images})


@pytest.mark.parametrize(
    ("name", "swaps", "settings", "tolerance"),
    [
        ("cpp_config_name", [], (), 1e-5),
        ("cpp_config_text", OUR_PROPERTY, COMPLEX, 1e-5),
        ("cpp_compressed_P12", [], (), 0.03),
        ("cpp_compressed_T", [], (), 0.01),
        ("cpp_dependency_conn2", [], (), 1e-5),
        ("py_config_name", [], (), 1e-5),
        ("py_config_name_json", OUR_JSON, COMPLEX, 1e-5),
        ("py_config_text", OUR_PROPERTY, COMPLEX, 1e-5),
    ],
)
def test_replayed_clients_get_the_pipelines_images(port, name, swaps, settings, tolerance):
    answer = ask(port, replay(name, swaps))
    assert_same_images(answer.images, reference(*radial_scan(), *settings), tolerance)
    assert answer.logged("INFO") and not answer.logged("ERROR")
    assert len(answer.images) + len(answer.texts()) == len(answer.messages)


@pytest.mark.parametrize(
    "name", ["gadgetron_to_gadget", "gadgetron_to_gadget_bucket", "gadgetron_to_gadget_recondata"]
)
def test_gadgetron_gets_images_and_nothing_else(port, name):
    answer = ask(port, replay(name, OUR_PROPERTY))
    assert_same_images(answer.messages, reference(*radial_scan(), *COMPLEX))


def test_gadgetron_is_recognised_without_a_configuration(port):
    header, readouts = radial_scan()
    answer = ask(port, stream(by_text('<?xml version="1.0"?>\n'), header, *readouts))
    assert_same_images(answer.messages, reference(header, readouts))


def test_a_chain_is_answered_as_gadgetron_wants_only_by_a_worker(port):
    with serving(worker=True) as worker:
        assert_same_images(ask(worker, capture("gadgetron_to_worker")).messages, reference(*radial_scan()))
        assert ask(worker, replay("cpp_config_name")).texts()
    assert ask(port, capture("gadgetron_to_worker")).texts()


def test_gadgetron_gets_a_failure_as_one_error_message(port):
    answer = ask(port, replay("gadgetron_to_gadget", [("iterations", "iteratoins")]))
    (error,) = answer.messages
    assert error.id == Id.ERROR and "Did you mean iterations" in str(error)


def test_images_go_out_while_the_scan_goes_on(port):
    header, readouts = radial_scan(slices=2)
    with Peer.to(port) as peer:
        peer.send(stream(by_name("ir2d2"), header, *readouts[:20], close=False))
        first = peer.next_image()
        peer.send(stream(*readouts[20:]))
        assert_same_images([first, *peer.rest().images], reference(header, readouts))


def test_queries_are_answered_with_their_correlation_id(port):
    assert ask(port, capture("cpp_info_query")).texts(Id.RESPONSE)[0].startswith("ir2d2 ")
    header, readouts = radial_scan()
    answer = ask(
        port, stream(by_name("ir2d2"), header, readouts[0], Text(Id.QUERY, b"tea?", 77), *readouts[1:])
    )
    assert Text(Id.RESPONSE, b"Unknown query", 77) in answer.messages
    assert answer.images


@pytest.mark.parametrize("data", [CLOSE, stream(by_name("anything.xml"))])
def test_a_connection_without_a_header_gets_a_lone_close(port, data):
    assert ask(port, data).messages == []


@pytest.mark.parametrize("dependency", ["1_2_3", "3"])
def test_a_noise_scan_is_kept_for_the_query_and_the_scan_that_depend_on_it(dependency):
    header, readouts = radial_scan()
    noise = noise_lines([1, 2, 4, 9])
    scan = stream(by_name("ir2d2"), measurement(header, "1_2_4", noise=dependency), *readouts)

    def query():
        (message,) = ask(port, capture("cpp_dependency_conn1")).messages
        assert message.id == Id.DEPENDENCY
        return ismrmrd.Meta.deserialize(message.body)

    with serving() as port:
        assert query()["status"] == "failed"
        assert "noise" in ask(port, scan).logged("WARNING")
        config = by_name("default_measurement_dependencies.xml")
        assert not ask(port, stream(config, measurement(header, "1_2_3"), *noise)).logged("ERROR")
        summary, answer = query(), ask(port, scan)
    assert (summary["status"], summary["channels"], summary["noise_dwell_time_us"]) == ("success", "4", "5.0")
    assert [float(summary[f"{key}_sigma"]) for key in ("min", "mean", "max")] == pytest.approx(
        [1, 4, 9], rel=0.05
    )
    assert "noise" not in answer.logged("WARNING")
    assert_same_images(answer.images, reference(header, noise + readouts))


@pytest.mark.parametrize(
    "opening",
    [
        lambda header: [by_name("scanner"), header],
        lambda header: [by_text("scanner"), header],
        lambda header: [by_name("openrecon"), header, parameters(config="scanner", customconfig="")],
        lambda header: [by_name("ir2d2"), header, parameters(config="ir2d2", customconfig="scanner")],
        lambda header: [
            by_name("ir2d2"),
            header,
            Text(Id.TEXT, b"INFO     hello"),
            parameters(config="scanner"),
        ],
    ],
)
def test_fire_chooses_the_scanner_preset(port, opening):
    header, readouts = radial_scan()
    images = ask(port, stream(*opening(header), *readouts)).images
    assert [image.image_series_index for image in images] == [1] + [2] * 4 + [4] * 4
    assert all(image.data.dtype == np.uint16 and "WindowWidth" in image.meta for image in images)
    expected = reference(header, readouts)[0].data
    assert np.allclose(images[0].data / images[0].data.max(), expected / expected.max(), atol=1e-3)


def test_header_parameters_are_settings_and_json_wins_over_them(port):
    header, readouts = radial_scan()
    pairs = {"outputmaps": "false", "outputcomplex": "true", "Version": "VE11", "TurboFactor": "3"}
    items = "".join(
        f"<userParameterString><name>{key}</name><value>{value}</value></userParameterString>"
        for key, value in pairs.items()
    )
    header = with_elements(header, "</ismrmrdHeader>", f"<userParameters>{items}</userParameters>")
    assert series_of(ask(port, stream(by_name("ir2d2"), header, *readouts))) == [1, 3]
    override = parameters(**{"output.maps": True})
    assert series_of(ask(port, stream(by_name("ir2d2"), header, override, *readouts))) == [1, 2, 3]


def test_what_is_left_out_is_named_once(port):
    header, readouts = radial_scan()
    chain = "<chain><gadget><classname>PCACoilGadget</classname></gadget></chain>"
    image = ismrmrd.Image.from_array(np.ones((2, 2), np.float32), transpose=False)
    answer = ask(port, stream(by_text(chain), header, *readouts, image, image, parameters(method="jsense")))
    assert [answer.logged("WARNING").count(word) for word in ("PCACoilGadget", "images", "JSON")] == [1, 1, 1]
    assert_same_images(answer.images, reference(header, readouts))


def test_the_log_has_one_line_a_frame_and_neither_patients_nor_forged_lines(port, caplog):
    header, readouts = radial_scan(slices=3)
    subject = "<subjectInformation><patientName>Doe^Jane</patientName></subjectInformation>"
    header = with_elements(header, "<acquisitionSystemInformation>", subject)
    chain = "<c><gadget><classname>a\nERROR forged</classname></gadget></c>"
    with caplog.at_level(logging.DEBUG, "gadget"):
        ask(port, stream(by_text(chain), header, *readouts))
    assert sum("gridding in" in line for line in caplog.messages) == 3
    assert "forged" in caplog.text and "Jane" not in caplog.text
    assert all(line.isprintable() for line in caplog.messages)
