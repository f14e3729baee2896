from agewatch.extension import Extension
from agewatch_drivers.settings import Settings


class LiveRatings(Extension):
    settings_type = Settings
