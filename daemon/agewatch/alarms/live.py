from agewatch.extension import Extension
from agewatch_drivers.settings import Settings


class LiveAlarms(Extension):
    settings_type = Settings
