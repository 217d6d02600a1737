"""The words by which headers say what a column is. All are in the folded form that `words` returns."""

import re
import unicodedata
from functools import lru_cache


def _set(text: str) -> frozenset[str]:
    return frozenset(unicodedata.normalize("NFKC", text).casefold().split())


TIME = _set(
    "time times zeit temps tiempo tempo tijd tid tíð aika aeg idő czas čas timp zaman süre waktu vrijeme "
    "время час χρόνος זמן الزمن الوقت زمان समय เวลา 时间 時間 时刻 時刻 시간 timestamp datetime zeitstempel"
)
DATE = _set("date datum fecha datetime дата 日期 日付 日時 날짜")
TIME_QUALIFIERS = _set("elapsed total relative rel utc gmt local unix epoch stamp video sim simulation in")
_TIME_ALONE = _set("elapsed utc epoch ms msec millis milliseconds sec secs seconds minutes hours days")
FRAME = _set(
    "frame frames frameno framenum slice bild cuadro fotograma quadro klatka кадр 帧 フレーム 프레임"
)
COUNTER = _set(
    "index idx row step sample n no nr num number id i count image img unnamed "
    "cycle zyklus obs observation scan reading record"
)
ROW_NAMES = _set("rownames rowname rowid rownumber")
AGES = _set("age year years week weeks month months generation")  # time, in tables that have no other
RUN = _set(
    "run trial experiment replicate rep repeat dataset set trajectory take latest "
    "versuch lauf messung essai ensayo prueba experimento опыт"
)
# What is followed through time. Each may also be a state, so the column must prove that it parts the runs.
SUBJECT = _set(
    "subject patient participant individual animal mouse rat chick tree plant seed well drop throw batch "
    "culture flask reactor sample probe id proband sujet sujeto"
)
VESSEL = _set("well sample cuvette tube vial flask")
TREATMENT = _set("condition treatment group strain label")  # the same as text; as numbers, conditions
NUMBERING = _set("id no nr num number index idx name data")
# In a long table, the column that says what each row measures.
ENTITY = _set("particle track marker object bodypart species variable bus node station pmu channel signal")

# Conditions even where they have one value in all runs.
CONDITIONS = _set("dose dosis weight wt ph temp temperature temperatur diet age sex added initial")
TEMPERATURE = _set("temp temperature temperatur température temperatura")
CHANNEL = _set("ch channel kanal canal port output")
SPECTRUM = _set("fft dft psd spectrum spektrum spectre espectro")
FREQUENCY = _set("f freq frequency frequenz fréquence frecuencia frequenza")
WELL = re.compile(r"(?:A[A-F]|[A-Z])(?:0?[1-9]|[1-3]\d|4[0-8])")  # up to 1,536

# Never states.

LIKELIHOOD = _set("likelihood confidence conf")
SEEN = _set("valid visible found detected")
FLAGS = SEEN | _set("status stat flag flags quality")
UNCERTAINTY = _set("err error std stdev sd stderr sem sigma unc uncertainty")
# Never states beside a marker's x and y.
MEASURES = _set(
    "radius diameter area perimeter size width height mass ecc eccentricity signal ep score intensity "
    "brightness mean circularity clear momentum energy speed radio rayon fps"
)
# Derived by Tracker or measured by a blob detector, but good names for states elsewhere.
TRACK_LETTERS = _set("r v a p k l w h θ ω α theta omega alpha angle θr θv θa θp")
VELOCITY = _set("velocity vel geschwindigkeit vitesse velocidad velocità velocidade скорость 速度 dot")
ACCELERATION = _set("acceleration accel acc beschleunigung accélération aceleración ускорение 加速度 ddot")
TOTALS = _set("total totals sum mean average avg summe gesamt mittelwert moyenne promedio итого 合计 合計")

SECONDS_PER = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_TIME_UNITS = {
    spelling: unit
    for unit, spellings in {
        "ns": "ns nsec nanos nanosecond nanoseconds",
        "us": "us µs usec µsec micros microsecond microseconds мкс 微秒",
        "ms": "ms msec msecs millis millisecond milliseconds millisekunden мс 毫秒 ミリ秒",
        "s": "s sec secs second seconds sek sekunden seg segundos secondes secondi с сек 秒 초",
        "min": "min mins minute minutes minuten minutos мин 分 分钟 분",
        "h": "h hr hrs hour hours stunden horas heures ч 小时",
        "d": "d day days tage días jours сут 天",
        "frame": "frame frames",
    }.items()
    for spelling in _set(spellings)
}
LENGTH_UNITS = _set("m cm mm µm um nm km in inch ft px pix pixel pixels")
_OTHER_UNITS = _set(
    "deg degree degrees ° rad hz mhz khz pu p.u. w kw mw var mvar mva v kv mv mol mmol µmol l ml "
    "kg g mg j n pa k °c % - 1 a.u. au"
)
_WORD = re.compile(r"\d+|[A-Z]?[a-z]+(?![^\W\d_A-Z])|[A-Z]+(?![^\W\d_A-Z])|[^\W\d_]+")


def fold(text: str) -> str:
    """One spelling for all letter cases, widths and spacings."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


@lru_cache(maxsize=1 << 15)
def words(text: str) -> tuple[str, ...]:
    """`AngularVel1` gives angular, vel, 1."""
    folded = fold(text)
    if folded in TIME:  # also in scripts whose vowel signs do not count as letters
        return (folded,)
    return tuple(word.casefold() for word in _WORD.findall(unicodedata.normalize("NFKC", text)))


def time_unit_named(text: str) -> str | None:
    return _TIME_UNITS.get(fold(text).rstrip("."))


def is_unit(text: str) -> bool:
    parts = [re.sub(r"(?<=[msx])\^?-?[123]$", "", part) for part in re.split(r"[/*·]", fold(text))]
    return all(part in _TIME_UNITS or part in LENGTH_UNITS or part in _OTHER_UNITS for part in parts)


def names_time(label: str) -> bool:
    """Whether a label says time and nothing else: `t`, `Zeit`, `elapsed_ms`, `Date/Time`."""
    said = [word for word in words(label) if not word.isdigit()]
    core = [word for word in said if word not in TIME_QUALIFIERS and not time_unit_named(word)]
    if core == ["t"]:
        return label.startswith("t")  # T and T_in may be temperatures
    if core:
        return all(word in TIME or word in DATE for word in core)
    is_species = label == "MS" or said != list(words(label))  # as is Sec61
    return not (_TIME_ALONE.isdisjoint(said) or is_species)


def names_frames(label: str) -> bool:
    said = set(words(label))
    return bool(said & FRAME) and said <= FRAME | COUNTER


def names_temperature(heading: str) -> bool:
    """`Temp. [°C]`, or `T° 600` as some plate readers write."""
    return not TEMPERATURE.isdisjoint(words(heading)) or heading.startswith("T°") or "°C" in heading


def names_runs(label: str) -> bool:
    said = set(words(label))
    return bool(said & RUN) and said <= RUN | NUMBERING and said != {"set"}  # a set point
