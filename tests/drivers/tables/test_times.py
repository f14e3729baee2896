from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agewatch_drivers.errors import InputError
from agewatch_drivers.times import to_us
from tests.drivers.tables.reading import PLANT, read, times, values

BERLIN = ZoneInfo("Europe/Berlin")


def log(*stamps, heading="time"):
    return f"{heading}\ttemp\n" + "".join(f"{stamp}\t{20 + index}\n" for index, stamp in enumerate(stamps))


@pytest.mark.parametrize(
    "spelled",
    [
        *("2026-01-25 15:00", "2026-01-25T15:00:00.000Z", "2026-01-26T00:00+09:00", "2026-01-25 10:00:00 -0500"),
        *("2026/1/25 15:00", "20260125T150000Z", "20260125150000", "2026-01-26 00:00 KST", "2026-01-25 16:00 UTC+1"),
        *("25/01/2026 15:00", "1/25/2026 3:00 PM", "1/25/26 3:00:00\u202fpm", "25.01.2026, 15:00", "25.1.2026 15.00"),
        *("25 Jan 2026 15:00", "25-JAN-26 3 p.m.", "January 25th, 2026 at 3:00 PM", "25. Januar 2026 15:00"),
        *("Sun, 25 Jan 2026 15:00:00 GMT", "Sun Jan 25 15:00:00 UTC 2026", "2026-Jan-25 15:00"),
        *("2026. 1. 25. 오후 3:00", "2026년 1월 25일 15시 00분", "2026년 1월 25일 일요일 오후 3:00:00"),
        *("2026-01-25 오후 3:00:00", "26년 1월 25일 (일) 15시", "2026年1月25日 15:00", "２０２６-01-25 15:00"),
        *("46047.625", "46047,625", "1769353200", "1769353200.0", "1769353200000", "1769353200000000000"),
        "  2026-01-25   15:00 ",
    ],
)
def test_every_usual_spelling_of_a_time_is_read(tmp_path, spelled):
    assert times(read(tmp_path, log(spelled))) == ["2026-01-25T15:00:00Z"]


@given(st.lists(st.datetimes(datetime(1990, 1, 1), datetime(2060, 1, 1)), min_size=1, max_size=8), st.data())  # noqa: DTZ001
def test_times_agree_with_the_standard_library(tmp_path, moments, data):
    forms = st.sampled_from(["%Y-%m-%dT%H:%M:%S.%f", "%d/%m/%Y %I:%M:%S.%f %p", "%B %d, %Y %H:%M:%S,%f"])
    zone = data.draw(st.sampled_from([UTC, BERLIN, ZoneInfo("Australia/Lord_Howe")]))
    local = [moment.replace(tzinfo=UTC).astimezone(zone).replace(fold=0) for moment in sorted(set(moments))]
    text = log(*(moment.strftime(data.draw(forms)) for moment in local))
    found = read(tmp_path, text, zone=zone, date_order="dmy", repeated_hour="first")
    assert found.series["temperature_c"].times.tolist() == list(map(to_us, local))


@pytest.mark.parametrize(
    "text",
    [
        "Date,Time,Temp\n25/01/2026,00:30,1\n25/01/2026,24:00,2\n",
        "Temp,Uhrzeit,Datum\n1,0:30:00,25.01.2026\n2,0:00:00,26.01.2026\n",
        "Date;Time;Temp\n25.01.2026;00.30.00;1\n26.01.2026;00.00.00;2\n",
        "Time,Temp,Time zone\n2026-01-25 09:30,1,+09:00\n2026-01-26 00:00,2,UTC\n",
        "날짜,시간,온도\n2026. 1. 25.,오전 12:30,1\n2026. 1. 26.,오전 12:00,2\n",
        "Date,Time,,Temp\n1/25/2026,12:30,AM,1\n1/26/2026,12:00,AM,2\n",
        "Date,Time,Temp\n2026-01-25 00:00:00,1899-12-30 00:30:00,1\n2026-01-26 00:00:00,1899-12-30 00:00:00,2\n",
        "date time temp\n2026-01-25 00:30 1\n2026-01-26 00:00 2\n",
        "2026-01-25 00:30,1\n2026-01-26,2\n",
    ],
)
def test_date_and_time_may_be_in_one_column_or_several(tmp_path, text):
    found = read(tmp_path, text)
    assert times(found) == ["2026-01-25T00:30:00Z", "2026-01-26T00:00:00Z"]
    assert values(found) == {"temperature_c": [1, 2]}


def test_a_date_whose_time_is_missing_is_not_midnight(tmp_path):
    found = read(tmp_path, "date,time,temp\n2026-01-25,10:00,1\n2026-01-25,,2\n2026-02-30,10:00,3\n")
    assert (times(found), len(found.rejected)) == (["2026-01-25T10:00:00Z"], 2)


@pytest.mark.parametrize(
    "stamps", [("03/04/2026 10:00", "03/04/2026 11:00"), ("03/04/2026", "04/04/2026", "05/04/2026")]
)
def test_dates_that_fit_both_orders_need_the_option(tmp_path, stamps):
    with pytest.raises(InputError, match=r"\(03/04/2026.*--date-order dmy or mdy"):
        read(tmp_path, log(*stamps))
    assert times(read(tmp_path, log(*stamps), date_order="mdy"))[0].startswith("2026-03-04")
    assert times(read(tmp_path, log(*stamps, heading="Date (dd/mm/yyyy)")))[0].startswith("2026-04-03")


@pytest.mark.parametrize("form", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%y-%m-%d %H:%M", "%d.%m.%y %H:%M"])
def test_a_logger_that_runs_past_midnight_shows_the_order(tmp_path, form):
    hours = [datetime(2024, 4, 3, 20, tzinfo=UTC) + timedelta(hours=hour) for hour in range(8)]
    assert times(read(tmp_path, log(*(f"{hour:{form}}" for hour in hours))))[0] == "2024-04-03T20:00:00Z"


def test_an_order_that_the_file_contradicts_is_refused(tmp_path):
    with pytest.raises(InputError, match="line 3: the date is not month first"):
        read(tmp_path, log("12/01/2026", "13/01/2026"), date_order="mdy")
    with pytest.raises(InputError, match=r"line 3 is not day first.* line 2 is not month first"):
        read(tmp_path, log("13/01/2026", "01/14/2026"))
    found = read(tmp_path, log("13/01/2026", "01/14/2026"), date_order="dmy")
    assert (times(found), len(found.rejected)) == (["2026-01-13T00:00:00Z"], 1)


@pytest.mark.parametrize(
    "text",
    [
        *(log("2026-07-01 09:00", heading=name) for name in ("Date Time, GMT+09:00", "Time (KST)", "t [Asia/Seoul]")),
        "Time zone: UTC+9\n" + log("2026-07-01 09:00"),
    ],
)
def test_a_zone_in_the_file_beats_the_sites_and_must_agree_with_the_option(tmp_path, text):
    assert times(read(tmp_path, text, site_zone=BERLIN)) == ["2026-07-01T00:00:00Z"]
    assert times(read(tmp_path, text, zone=ZoneInfo("Asia/Tokyo"))) == ["2026-07-01T00:00:00Z"]
    with pytest.raises(InputError, match="differs from --timezone Europe/Berlin"):
        read(tmp_path, text, zone=BERLIN)


def test_letters_that_stand_for_several_zones_need_the_option(tmp_path):
    with pytest.raises(InputError, match=r"line 2.*--timezone"):
        read(tmp_path, log("2026-01-25 15:00 CST"))
    assert times(read(tmp_path, log("2026-01-25 15:00 CST"), zone=ZoneInfo("Asia/Shanghai"))) == [
        "2026-01-25T07:00:00Z"
    ]


@pytest.mark.parametrize("minutes", [10, 60])
@pytest.mark.parametrize("direction", [1, -1])
def test_the_order_of_rows_settles_the_repeated_hour(tmp_path, minutes, direction):
    start = datetime(2025, 10, 25, 22, tzinfo=UTC)
    moments = [start + timedelta(minutes=step) for step in range(0, 360, minutes)][::direction]
    stamps = [f"{moment.astimezone(BERLIN):%Y-%m-%d %H:%M}" for moment in moments]
    long = "time,channel,value\n" + "".join(f"{stamp},{name},1\n" for stamp in stamps for name in ("load_a", "p_mw"))
    assert read(tmp_path, log(*stamps), zone=BERLIN).series["temperature_c"].times.tolist() == list(map(to_us, moments))
    assert read(tmp_path, long, PLANT, zone=BERLIN).series["p_mw"].times.tolist() == list(map(to_us, moments))


@pytest.mark.parametrize("clocks", [("01:30", "02:30", "03:30"), ("02:00", "02:00", "02:30", "02:30")])
def test_a_repeated_hour_that_the_rows_do_not_settle_needs_the_option(tmp_path, clocks):
    text = log(*(f"2025-10-26 {clock}" for clock in clocks))
    with pytest.raises(InputError, match=r"--repeated-hour.*--timezone UTC\+01:00"):
        read(tmp_path, text, zone=BERLIN)
    assert "2025-10-26T01:30:00Z" in times(read(tmp_path, text, zone=BERLIN, repeated_hour="second"))


def test_a_clock_that_ignored_daylight_saving_is_noticed(tmp_path):
    with pytest.raises(InputError, match=r"line 3: daylight saving skips.*--timezone UTC\+01:00"):
        read(tmp_path, log("2026-03-29 01:30", "2026-03-29 02:30"), zone=BERLIN)


def test_two_columns_of_times_need_the_option(tmp_path):
    text = "Start time,End time,Temp\n2026-01-25 10:00,2026-01-25 11:00,1\n"
    with pytest.raises(InputError, match="--time COLUMN"):
        read(tmp_path, text)
    assert times(read(tmp_path, text, time_column="endtime")) == ["2026-01-25T11:00:00Z"]
