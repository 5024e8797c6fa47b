"""An NI gRPC Device Server on loopback, with cards that keep to what NI documents.

A card's clock runs only when the client asks for samples, so no test depends on the time of day.
"""

import re
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from threading import Event, Lock

import grpc
import numpy as np
from nidaqmx._stubs import nidaqmx_pb2 as pb
from nidaqmx.constants import TaskMode, WriteRelativeTo
from nidaqmx.error_codes import DAQmxErrors as Errors

SERVICE = pb.DESCRIPTOR.services_by_name["NiDAQmx"]
RATE, MAX_RATE, TIMEBASE = 0x1344, 0x22C8, 1e8


class Refused(Exception):
    """Its argument is one of NI's error codes."""


class Wires:
    """Each output is wired to the input of its number."""

    def __init__(self):
        self.volts = np.zeros(8)

    def drive(self, volts, seconds):
        self.volts = volts

    def sample(self):
        return self.volts


class Optics:
    """Amplifiers and a simulated bench. The output after the shifters' is a volt for each word."""

    def __init__(self, sim, gain):
        self.sim, self.gain = sim, gain

    def drive(self, volts, seconds):
        sim = self.sim
        if sim.circuit:
            sim.send(round(volts[sim.mirrors]) + 1)
        shifters = np.clip(self.gain * volts[: sim.mirrors], *sim.limits)
        if seconds is None:
            sim.move(shifters)
        else:
            with sim.bursting():
                sim.play(shifters, seconds, np.empty(0))

    def sample(self):
        return self.sim.detect(self.sim.light())


@dataclass(eq=False)
class Card:
    lab: object = field(default_factory=Wires)
    volts: np.ndarray = field(default_factory=lambda: np.zeros(8))
    has_clock: bool = True
    routes_clock: bool = True
    measures_outputs: bool = True
    plugged: bool = True
    pace: int = 10**9  #: samples between two questions of the client
    overshoot: int = 0  #: samples that are played while a stop is on its way
    at_sample: dict = field(default_factory=dict)  #: what to call before that edge of a burst
    history: list = field(default_factory=list)  #: the outputs after every change
    edges: int = 0

    def drive(self, channels, values, seconds=None):
        self.volts = self.volts.copy()
        self.volts[channels] = values
        self.history.append(self.volts)
        self.lab.drive(self.volts, seconds)


@dataclass(eq=False)
class Task:
    card: Card = None
    device: str = ""
    kind: str = ""
    channels: list = field(default_factory=list)
    internal: bool = False
    span: tuple = ()
    terminal: int = 0
    rate: float = 0  #: 0 on demand
    source: str = ""
    total: int = 0
    size: int = 0  #: of the output buffer
    from_first: bool = False
    reserved: bool = False
    running: bool = False
    error: Errors = None
    buffer: list = field(default_factory=list)
    done: int = 0  #: samples generated or acquired


class Server:
    def __init__(self, **cards):
        self.cards = {name.lower(): card for name, card in cards.items()}
        self.tasks, self.calls, self.failing = {}, Counter(), {}
        self.answering, self._lock = Event(), Lock()
        self.answering.set()
        handlers = {
            method.name: grpc.unary_unary_rpc_method_handler(
                self._handler(method.name, getattr(pb, method.output_type.name)),
                getattr(pb, method.input_type.name).FromString,
                lambda response: response.SerializeToString(),
            )
            for method in SERVICE.methods
            if hasattr(self, method.name)
        }
        generic = grpc.method_handlers_generic_handler(SERVICE.full_name, handlers)
        self._server = grpc.server(ThreadPoolExecutor(4), [generic])
        self.address = f"127.0.0.1:{self._server.add_insecure_port('127.0.0.1:0')}"
        self._server.start()

    def close(self):
        self.answering.set()
        self._server.stop(None).wait()

    def running(self, kind):
        (task,) = (task for task in self.tasks.values() if task.kind == kind and task.running)
        return task

    def _handler(self, name, response):
        def handle(request, context):
            self.answering.wait()
            try:
                with self._lock:
                    self.calls[name] += 1
                    task = self.tasks[request.task.name] if hasattr(request, "task") else None
                    if task and task.card and not task.card.plugged and name != "ClearTask":
                        raise Refused(Errors.DEV_CANNOT_BE_ACCESSED)
                    fields = getattr(self, name)(request, task) or {}
                    if name in self.failing:  # The call has had its effect.
                        raise Refused(self.failing.pop(name))
                    return response(**fields)
            except Refused as refusal:
                (code,) = refusal.args
                context.set_trailing_metadata([("ni-error", str(code.value))])
                context.abort(grpc.StatusCode.UNKNOWN, code.name.capitalize().replace("_", " "))

        return handle

    def _card(self, name):
        if name.lower() not in self.cards:
            raise Refused(Errors.INVALID_DEVICE_ID)
        return self.cards[name.lower()]

    def _add(self, request, task, kind):
        for channel in request.physical_channel.split(","):
            task.device, name = channel.split("/")
            task.card, task.kind = self._card(task.device), kind
            task.internal = bool(re.fullmatch(r"_ao\d_vs_aognd", name))
            if not (
                task.card.measures_outputs if task.internal else re.fullmatch(r"a.[0-7]", name)
            ):
                raise Refused(Errors.PHYSICAL_CHAN_DOES_NOT_EXIST)
            task.channels.append(int(re.search(r"\d", name)[0]))
        task.span = request.min_val, request.max_val

    def _max_rate(self, task):
        return 4e5 if task.kind == "ao" else 1e6 / len(task.channels)

    def _verify(self, task):
        if max(map(abs, task.span)) > 10 or task.rate > self._max_rate(task):
            raise Refused(Errors.INVALID_ATTRIBUTE_VALUE)
        if task.rate and (task.total < 2 or (task.kind == "ao" and not task.card.has_clock)):
            raise Refused(Errors.INVALID_ATTRIBUTE_VALUE)
        clock = f"/{task.device}/ao/SampleClock"
        if task.source and not (task.source == clock and task.card.routes_clock):
            raise Refused(Errors.INVALID_ROUTING_SOURCE_TERMINAL_NAME_ROUTING)

    def _reserve(self, task):
        """One task has all inputs. Outputs are shared by channel, and their clock not at all."""
        self._verify(task)
        for other in self.tasks.values():
            if other is task or (other.card, other.kind) != (task.card, task.kind):
                continue
            shared = task.kind == "ai" or set(task.channels) & set(other.channels)
            if other.reserved and (shared or task.rate or other.rate):
                raise Refused(Errors.PAL_RESOURCE_RESERVED)
        task.reserved = True

    def _tick(self, card, count):
        """An input is sampled on the edge that changes the outputs, before they have moved."""
        own = [task for task in self.tasks.values() if task.card is card and task.running]
        for ao in (task for task in own if task.kind == "ao"):
            for _ in range(min(count, ao.total - ao.done)):
                card.at_sample.pop(ao.done, lambda: None)()
                if ao.error or not card.plugged:
                    return
                for ai in own:
                    if ai.source and ai.done < ai.total and not ai.error:
                        ai.buffer.append(card.lab.sample()[ai.channels])
                        ai.done += 1
                card.drive(ao.channels, ao.buffer[ao.done % len(ao.buffer)], 1 / ao.rate)
                ao.done += 1
                card.edges += 1

    def GetSystemInfoAttributeUInt32(self, request, _):
        return {"value": 25}

    def GetDeviceAttributeBool(self, request, _):
        return {"value": self._card(request.device_name).has_clock}

    def GetDeviceAttributeDoubleArray(self, request, _):
        self._card(request.device_name)
        return {"value": [-5, 5, -10, 10]}

    def CreateTask(self, request, _):
        self.tasks[name := f"task{self.calls['CreateTask']}"] = Task()
        return {"task": {"name": name}, "new_session_initialized": True}

    def GetTaskAttributeString(self, request, task):
        return {"value": request.task.name}

    def ClearTask(self, request, task):
        del self.tasks[request.task.name]

    def CreateAOVoltageChan(self, request, task):
        self._add(request, task, "ao")

    def CreateAIVoltageChan(self, request, task):
        self._add(request, task, "ai")
        task.terminal = request.terminal_config_raw

    def CfgSampClkTiming(self, request, task):
        if task.running:
            raise Refused(Errors.CANNOT_SET_PROPERTY_WHEN_TASK_RUNNING)
        task.source, task.total = request.source, request.samps_per_chan
        task.rate = request.rate if task.source else TIMEBASE / (TIMEBASE // request.rate)

    def GetTimingAttributeDouble(self, request, task):
        self._verify(task)
        return {"value": {RATE: task.rate, MAX_RATE: self._max_rate(task)}[request.attribute_raw]}

    def SetBufferAttributeUInt32(self, request, task):
        task.size, task.buffer = request.value, []

    def SetWriteAttributeInt32(self, request, task):
        task.from_first = request.value_raw == WriteRelativeTo.FIRST_SAMPLE.value

    def TaskControl(self, request, task):
        action = TaskMode(request.action_raw)
        if action is TaskMode.TASK_UNRESERVE:
            task.reserved, task.buffer = False, []
        else:
            {TaskMode.TASK_VERIFY: self._verify, TaskMode.TASK_COMMIT: self._reserve}[action](task)

    def StartTask(self, request, task):
        if task.running:
            raise Refused(Errors.CAN_NOT_PERFORM_OP_WHILE_TASK_RUNNING)
        self._reserve(task)
        if task.kind == "ao" and len(task.buffer) < 2:
            raise Refused(Errors.OUTPUT_BUF_SIZE_TOO_SMALL_TO_START_GEN)
        task.running, task.done, task.error = True, 0, None
        if task.kind == "ai":
            task.buffer = []
        else:
            self._tick(task.card, 1)  # which an input task that starts later has missed

    def StopTask(self, request, task):
        if task.kind == "ao":
            self._tick(task.card, task.card.overshoot)
        task.running = False

    def IsTaskDone(self, request, task):
        if task.error:
            raise Refused(task.error)
        return {"is_task_done": task.done == task.total}

    def GetWriteAttributeUInt64(self, request, task):
        return {"value": task.done}

    def GetReadAttributeUInt32(self, request, task):
        self._tick(task.card, task.card.pace)
        return {"value": len(task.buffer)}

    def WriteAnalogF64(self, request, task):
        self._reserve(task)
        samples = np.reshape(request.write_array, (len(task.channels), -1)).T
        if samples.min() < task.span[0] or samples.max() > task.span[1]:
            raise Refused(Errors.INVALID_AO_DATA_WRITE)
        if task.rate:
            task.buffer = [*([] if task.from_first else task.buffer), *samples]
            if len(task.buffer) > (task.size or len(samples)):
                raise Refused(Errors.SAMPLES_WILL_NEVER_BE_GENERATED)
        elif request.auto_start:
            task.card.drive(task.channels, samples[-1])
        return {"samps_per_chan_written": len(samples)}

    def ReadAnalogF64(self, request, task):
        self._reserve(task)
        card, count = task.card, request.num_samps_per_chan
        if task.internal:
            samples = [card.volts[task.channels] - 2e-4] * count  # with an offset
        elif not task.rate:
            samples = [card.lab.sample()[task.channels] for _ in range(count)]
        elif count > len(task.buffer):
            raise Refused(Errors.SAMPLES_NOT_YET_AVAILABLE)
        else:
            samples, task.buffer = task.buffer[:count], task.buffer[count:]
        values = np.clip(samples, *task.span).T.ravel()
        return {"read_array": values, "samps_per_chan_read": count}
