"""Habits of real instruments, each as the settings of the simulated IOC that bring it about."""

MISHAPS: dict[str, dict[str, float]] = {
    "camera-as-booted": {
        "image1:EnableCallbacks": 0,
        "cam1:ArrayCallbacks": 0,
        "cam1:ImageMode": 2,
    },
    "camera-external-trigger": {"cam1:TriggerMode": 1},
    "camera-signed": {"cam1:Gain": 16},
    "camera-stale": {"cam1:Queue": 2},
    "quadem-plugin-off": {"EM1:Current1:EnableCallbacks": 0},
    "quadem-railed": {"EM1:Current1:FullScale": 1e-8},
    "motor-closed-loop": {"m1.OMSL": 1},
    "motor-deadband": {"m1.RDBD": 0.25},
    "motor-limit-switch": {"m1:HighSwitch": 60},
    "positioner-early": {"P:Habit": 1},
    "positioner-inverted": {"P:Habit": 2},
    "positioner-late-pulse": {"P:Habit": 3},
    "positioner-no-pulse": {"P:Habit": 4},
}
