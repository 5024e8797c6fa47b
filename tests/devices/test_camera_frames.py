"""Old frames, swapped sides and wrapped pixels, as the frames themselves show them."""

import numpy as np
import pytest
from ophyd import Signal

from gm_bluesky.devices.adapters import DeviceFrames
from gm_bluesky.devices.camera import CameraInputs, camera_detectors
from gm_bluesky.devices.camera_frames import row_length, unsigned

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
REGIONS = [[9, 4, 13, 13], [38, 23, 13, 13]]


def picture(powers, shape=(40, 60), size=2.0, seed=0):
    y, x = np.indices(shape)
    centres = [(shape[1] // 4, shape[0] // 4), (3 * shape[1] // 4, 3 * shape[0] // 4)]
    spots = [np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * size**2)) for a, b in centres]
    return 1000 * np.tensordot(powers, spots, 1) + np.random.default_rng(seed).normal(100, 3, shape)


class Camera(Signal):
    def __init__(self, queue):
        super().__init__(name="camera", value=picture([1, 0]))
        self.powers, self.triggers = [1, 0], 0
        self.queue = [self.get()] * queue

    def trigger(self):
        self.triggers += 1
        flicker = 1 + 0.01 * np.random.default_rng(self.triggers).normal()
        self.queue.append(picture(flicker * np.array(self.powers), seed=self.triggers))
        self.put(self.queue.pop(0))


def follows(camera, detectors, shares=(0.5, 0.5, 0.1, 0.9, 0.3)):
    for share in shares:
        camera.powers = [share, 1 - share]
        powers = detectors.get()
        assert powers[0] / powers.sum() == pytest.approx(share, abs=0.01)


@pytest.mark.parametrize("queue", [1, 3])
def test_frames_from_before_a_move_are_counted_and_dropped(queue):
    camera = Camera(queue)
    with pytest.warns(UserWarning, match=f"Raise `discard` by {queue}"):
        follows(camera, camera_detectors(camera, REGIONS))


class FreeRunning(Camera):
    """Its time passes as it is asked. Each frame is of the light at the start of its exposure."""

    asked = 0

    def trigger(self):
        self.asked += 1
        if self.asked % 5 == 1:
            super().trigger()


def test_a_free_running_camera_is_read_two_frames_after_the_move():
    follows(camera := FreeRunning(1), camera_detectors(camera, REGIONS))


def test_a_longer_queue_is_dropped_as_told():
    follows(camera := Camera(6), camera_detectors(camera, REGIONS, discard=6))


@pytest.mark.parametrize("shares", [(0.5, 0.1), (0.5,) * 4], ids=["changing", "still"])
def test_a_prompt_camera_soon_takes_one_frame_for_a_reading(shares):
    follows(camera := Camera(0), detectors := camera_detectors(camera, REGIONS), shares)
    camera.triggers = 0
    follows(camera, detectors)
    assert camera.triggers == 5


@pytest.mark.parametrize("shape", [(40, 60), (60, 40), (64, 128), (48, 50), (480, 640)])
@pytest.mark.parametrize("size", [1.0, 4.0])
def test_a_flat_frame_shows_the_length_of_its_rows(shape, size):
    banding = np.random.default_rng(1).normal(0, 20, (shape[0], 1))
    pixels = (picture([0.3, 0.2], shape, size) + banding).ravel()
    assert row_length(pixels, *shape) == row_length(pixels, *shape[::-1]) == shape[1]
    assert row_length(picture([0, 0], shape).ravel(), *shape) is None


def test_swapped_sides_are_read_the_right_way_round():
    def sums(shape):
        frames = DeviceFrames(Signal(name="flat", value=picture([1, 2]).ravel()), "flat")
        return CameraInputs(frames, REGIONS, shape=shape, discard=0).acquire([0, 1], 1).tolist()

    right = sums((40, 60))
    with pytest.warns(UserWarning, match="60 wide and 40 high"):
        assert sums((60, 40)) == right


@pytest.mark.parametrize(("kind", "scale"), [(np.uint16, 59), (np.uint8, 0.23)])
def test_bright_pixels_are_unwrapped(kind, scale):
    pixels = (picture([1, 0.6]) * scale).astype(kind)
    signed = pixels.view(f"i{pixels.itemsize}")
    assert signed.min() < 0 and np.array_equal(unsigned(signed, 0), pixels)


def test_noise_around_no_light_stays_negative():
    pixels = (picture([1, 0.6]) - 100).astype(np.int16)
    assert pixels.min() < 0 and np.array_equal(unsigned(pixels, 0), pixels)
