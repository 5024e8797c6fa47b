# Who may use what through bluesky-queueserver. `root` filters the names for every other group.
user_groups:
  root:
    allowed_plans: [null]
    forbidden_plans: [":^_"]
    allowed_devices: [null]
    forbidden_devices: [":^_:?.*"]
    allowed_functions: [null]
    forbidden_functions: [":^_"]
  # The group of the standard clients: every plan, and every device down to detectors.pd1.gain.
  primary:
    allowed_plans: [":.*"]
    allowed_devices: [":?.*:depth=3"]
    allowed_functions: [rehearse_items]  # how `gm-bluesky queue` checks a file; it moves nothing
