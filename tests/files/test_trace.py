import os
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tpmppo.errors import InputError
from tpmppo.files.trace import TraceRow, read_trace

ROWS = [TraceRow(0, 374, 44), TraceRow(1.5, 2000, 1109), TraceRow(1234.25, 91, 16)]
HEADER = "arrival_s,input_tokens,output_tokens\n"
SEMICOLONS = HEADER.replace(",", ";")
BODY = "0,374,44\n1.5,2000,1109\n1234.25,91,16\n"
PLAIN = HEADER + BODY
RECORDS = [
    f'{{"timestamp": {at}, "input_length": {prompt}, "output_length": {output}, "hash_ids": [0, 1]}}'
    for at, prompt, output in ((27000, 374, 44), (28500, 2000, 1109), (1261250, 91, 16))
]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("trace") / "trace"

    def read(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_trace(path)

    return read


def azure(*moments):
    lines = [f'"{at}",{row.input_tokens},{row.output_tokens}' for at, row in zip(moments, ROWS, strict=False)]
    return "\r\n".join(["TIMESTAMP,ContextTokens,GeneratedTokens", *lines])


SAME = {
    "plain": PLAIN,
    "Azure 2023": azure(
        "2023-11-16 23:59:59.0000000", "2023-11-17 00:00:00.5000000", "2023-11-17 00:20:33.2500000"
    ),
    "Azure 2024": azure(
        "2024-05-12 00:00:00+00:00", "2024-05-12 00:00:01.500000+00:00", "2024-05-12T02:20:34.25+02:00"
    ),
    "BurstGPT with sessions": "Timestamp,Session ID,Elapsed time,Model,Request tokens,Response tokens\n"
    "5,a1,3,ChatGPT,374,44\n6.5,,9,GPT-4,2000,1109\n1239.25,,1,GPT-4,91,16\n",
    "Mooncake": "\n".join(RECORDS),
    "JSON array over lines": f"// a note\n[\n{','.join(RECORDS)}\n]".replace(", ", ",\n  "),
    "JSON numbers as text": "\n".join(RECORDS).replace("374", '"374"').replace("2000", "2000.0"),
    "Excel's Unicode text": PLAIN.replace(",", "\t").encode("utf-16"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": HEADER + '0,374,44\n"1,5",2000,1109\n"1234,25",91,16',
    "thousands commas": HEADER + '0,374,44\n1.5,"2,000","1,109"\n"1,234.25",91,16',
    "thousands points": SEMICOLONS + "0;374;44\n1,5;2.000;1.109\n1.234,25;91;16",
    "thousands spaces": SEMICOLONS + "0;374;44\n1,5;2\u00a0000;1'109\n1\u202f234,25;91;16",
    "three decimals": SEMICOLONS + "0,000;374,000;44\n1,500;2000,000;1109\n1234,250;91,000;16",
    "exponents": HEADER + "0,3.74E+02,44.0\n15e-1,2e3,1109\n1234.25,91,16",
    "header in words": " Arrival (s) ,Input Tokens,OUTPUT-TOKENS\n" + BODY,
    "titles": "sep=,\nLast week; 3 requests,,\n,,\n" + PLAIN,
    "a title in a code page": ("Café\n" + PLAIN).encode("cp1252"),
    "blank rows and totals": HEADER + "-,-,-\n" + BODY.replace("\n", "\n,,\n  \n") + "Total,2465,1169\n",
    "two files joined": HEADER + "0,374,44\n\ufeff" + PLAIN.replace("0,374,44\n", ""),
    "unsorted": HEADER + "".join(reversed(BODY.splitlines(keepends=True))),
    "spaces and a trailing delimiter": PLAIN.replace("\n", ",\n").replace(",", ", "),
    "other columns": 'output_tokens,note,input_tokens,arrival_s\n44,"a\nb",374,0\n'
    "1109,,2000,1.5\n16,=,91,1234.25",
}


@pytest.mark.parametrize("name", SAME)
def test_formats_and_spellings_give_the_same_rows(read, name):
    assert [row._replace(hash_ids=(), model=None) for row in read(SAME[name])] == ROWS


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("30/11/2023 23:59:59", "01/12/2023 00:00:01"),
        ("11/30/23 11:59:59 PM", "12/1/23 12:00:01 AM"),
        ("1.12.2023 23:59:59,25", "2.12.2023 0:00:01,25"),
        ("2023/11/30 23:59:59", "2023-12-01 00:00:01"),
        ("30 NOV 2023 23:59:59 UTC", "December 1, 2023 01:00:01 +0100"),
        ("1/2/2024 10:00:00", "1/2/2024 10:00:02"),
    ],
)
def test_date_spellings(read, before, after):
    assert [row.arrival_s for row in read(azure(before, after))] == [0, 2]


def test_caps_and_deadlines_may_be_given_for_some_rows(read):
    rows = read("arrival_s,input_tokens,output_tokens,max_output_tokens,slo_s\n0,5,6,8,\n1,5,6,,2.5\n2,5,6")
    assert rows == [TraceRow(0, 5, 6, 8, None), TraceRow(1, 5, 6, None, 2.5), TraceRow(2, 5, 6)]


def test_limits_on_the_first_token_and_the_pace_may_be_given_too(read):
    rows = read(HEADER.strip() + ",ttft_s,tpot_s\n0,5,6,2,0.05\n1,5,6,,0.1")
    assert [(row.ttft_s, row.tpot_s) for row in rows] == [(2, 0.05), (None, 0.1)]


@pytest.mark.parametrize(
    "content",
    [
        RECORDS[0],
        RECORDS[0].replace("[0, 1]", '["0", "1"]'),
        RECORDS[0].replace("[0, 1]", "[0.0, 1.0]"),
        *(f"{HEADER.strip()},hash_ids\n0,374,44,{cell}" for cell in ('"[0, 1]"', "0 1", "[0 1]", '"0,1"')),
    ],
)
def test_hash_ids_in_json_and_in_csv(read, content):
    assert read(content)[0].hash_ids == ("0", "1")


@pytest.mark.parametrize(
    "content",
    [
        f"{HEADER.strip()},On miss,tenant,priority,model\n"
        "0,5,6, WAIT ,Zoë,-1,a/b\n1,5,6,reject,7,2.0,\n2,5,6",
        '{"arrival_s": 0, "input_tokens": 5, "output_tokens": 6, "on_miss": "wait", "tenant": "Zoë", '
        '"priority": -1, "model": "a/b"}\n'
        '{"arrival_s": 1, "input_tokens": 5, "output_tokens": 6, "on_miss": "reject", "tenant": 7, '
        '"priority": 2}\n{"arrival_s": 2, "input_tokens": 5, "output_tokens": 6, "tenant": null}',
    ],
)
def test_patience_tenants_priorities_and_models_in_csv_and_in_json(read, content):
    assert [(row.on_miss, row.tenant, row.priority, row.model) for row in read(content)] == [
        ("wait", "Zoë", -1, "a/b"),
        ("reject", "7", 2, None),
        (None, "", 0, None),
    ]


def test_a_tenants_name_may_hold_a_joiner_but_no_control_character(read):
    assert read(f"{HEADER.strip()},tenant\n0,5,6,a\u200db")[0].tenant == "a\u200db"
    with pytest.raises(InputError, match=r"line 2: tenant .* printable"):
        read(f"{HEADER.strip()},tenant\n0,5,6,a\x1bb")


def test_failed_requests_are_left_out_and_counted(read, caplog):
    rows = read("Timestamp,Request tokens,Response tokens\n1,0,0\n5,10,20\n6,30,0\n9,40,50\n")
    assert rows == [TraceRow(0, 10, 20), TraceRow(4, 40, 50)]
    assert "left out 2 of 4 rows" in caplog.text


def test_the_order_of_ties_in_the_file_does_not_matter(read):
    assert read(HEADER + "0,9,1\n0,3,7\n0,3,2") == read(HEADER + "0,3,2\n0,9,1\n0,3,7")


ERRORS = [
    ("", "is empty"),
    (HEADER, "a header but no rows"),
    (BODY, "no header"),
    ("title\nTIMESTAMP,ContextTokens\n", "line 2: there is no column GeneratedTokens"),
    (HEADER.strip() + ",Input tokens\n0,1,2,3", "two columns are named input_tokens"),
    (HEADER + "0,0,0", "no request with both"),
    (HEADER + "0,1,1\n\nNaN,1,1", "line 4: arrival_s 'NaN' is not a number"),
    (HEADER + "1e999,1,1", "'1e999' is not a number"),
    (HEADER + "0,-5,1", "line 2: input_tokens '-5' is not a whole number"),
    (HEADER + "0,1.234,1", "'1.234' is not a whole number"),
    (HEADER + "0,1,1e12", "'1e12' is not a whole number"),
    (HEADER + "0,1,1\n1,2", "line 3: output_tokens is empty"),
    (HEADER + "0,5,100,20", "line 2: there are 4 values for 3 columns"),
    (HEADER.strip() + ',note\n0,1,1,"open\n1,1,1,x\n', "line 2: this is not valid CSV"),
    ((HEADER + "0,1\u00a0000,1").encode("cp1252"), "line 2: .* is not UTF-8"),
    (SEMICOLONS + "5;1;1\n1.234;1;1", "line 3: arrival_s '1.234' may be 1.234 or 1234"),
    (SEMICOLONS + "0;2.000;1", "'2.000' may be 2 or 2000"),
    (SEMICOLONS + "0.5;1;1\n1,5;1;1", "line 3: .* another decimal mark"),
    (HEADER + "0,1,1\n1,1,1\n1700000000,1,1", "line 4: .* ten years"),
    (HEADER.strip() + ",max_output_tokens\n0,1,9,8", "'9' is more than the line's max_output_tokens"),
    (HEADER.strip() + ",on_miss\n0,1,9,\n0,1,9,drop", "line 3: on_miss 'drop' is neither wait nor reject"),
    (HEADER.strip() + ",priority\n0,1,9,1.5", "priority '1.5' is not a whole number from -1,000,000"),
    (HEADER.strip() + ",tenant\n0,1,9," + "x" * 257, "tenant .* at most 256 printable characters"),
    ((HEADER.strip() + ",tenant\n0,1,9,Zoë").encode("cp1252"), "tenant .* is not UTF-8"),
    (HEADER.strip() + ",slo_s\n0,1,9,0", "slo_s '0' is not above 0"),
    (HEADER.strip() + ",tpot_s\n0,1,9,-1", "tpot_s '-1' is not above 0"),
    (HEADER.strip() + ",hash_ids\n0,1,9,[1 2 ... 9]", "line 2: hash_ids .* is not a list of block ids"),
    ("timestamp,input_tokens,output_tokens\n1700158546,1,1", "unknown unit"),
    (azure("1/2/2024 10:00", "2/2/2024 10:00"), "line 3: .* the day or the month first"),
    (azure("2024-02-28 10:00", "2024-02-30 10:00"), "line 3: .* is not a date"),
    (azure("15:46.7"), "'15:46.7' is not a date"),
    (azure("2024-02-01 10:00", "2024-02-01 10:00Z"), "line 3: .* time zone"),
    (f"{RECORDS[0]}\n\n{RECORDS[1][:30]}", "line 3: this record is not valid JSON"),
    (f"{RECORDS[0]}\n{RECORDS[1].replace('2000', 'null')}", "line 2: input_length is empty"),
    (RECORDS[0].replace("374", "true"), "'true' is not a number"),
    ('{"a": ' + "[" * 100_000, "nested too deeply"),
]


@pytest.mark.parametrize(("content", "message"), ERRORS, ids=[message for _, message in ERRORS])
def test_errors_name_the_line_and_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(st.sampled_from(list(SAME.values())), st.integers(0, 250), st.integers(0, 4), st.binary(max_size=4))
def test_a_damaged_file_gives_sound_rows_or_an_input_error(read, content, start, lost, junk):
    data = content.encode() if isinstance(content, str) else content
    try:
        rows = read(data[:start] + junk + data[start + lost :])
    except InputError:
        return
    assert rows[0].arrival_s == 0
    assert rows == sorted(rows)


@pytest.mark.skipif("TPMPPO_TEST_DATA" not in os.environ, reason="TPMPPO_TEST_DATA is not set")
def test_the_published_azure_trace():
    rows = read_trace(Path(os.environ["TPMPPO_TEST_DATA"], "azure-conversation.csv"))
    assert len(rows) == 10_000
    assert rows[1] == TraceRow(4.314579, 396, 109)


def test_upload_bytes_are_read_and_an_snr_column_is_said_to_be_unused(read, caplog):
    rows = read(f"{HEADER.strip()},upload_bytes,Uplink SNR (dB)\n0,9,9,3e6,4\n1,9,9,,5\n")
    assert [row.upload_bytes for row in rows] == [3_000_000, 0]
    assert "'Uplink SNR (dB)' is not used" in caplog.text
