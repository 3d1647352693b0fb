import pytest

from sigguard.explain.readers import read_capture
from sigguard.explain.readers.capture import BadCapture

URL = "https://api.example.test/pay?a=1&b=%2F"
SCRIPTS = {
    "a browser's": f"""$session = New-Object Microsoft.PowerShell.Commands.WebRequestSession
$session.UserAgent = "Mozilla/5.0"
$session.Cookies.Add((New-Object System.Net.Cookie("a", "1", "/", "api.example.test")))
Invoke-WebRequest -UseBasicParsing -Uri "{URL}" `
-Method "PUT" `
-WebSession $session `
-Headers @{{
"X-A"="1"
  "Accept"="*/*"
}} `
-ContentType "application/json" `
-Body ([System.Text.Encoding]::UTF8.GetBytes("{{`"a`":`"it's $([char]20013) `$5`"}}"))""",
    "Postman's": f"""$headers = New-Object "Collections.Generic.Dictionary[[String],[String]]"
$headers.Add("X-A", "1")
$headers.Add("Content-Type", "application/json")

$body = @"
{{`"a`":`"it's 中 `$5`"}}
"@

$response = Invoke-RestMethod '{URL}' -Method 'PUT' -Headers $headers -Body $body
$response | ConvertTo-Json""",
    "splatted": f"""$call = @{{ Uri = '{URL}'; Method = 'Put'; ContentType = 'application/json'
  Headers = @{{ 'X-A' = 1 }}; Body = '{{"a":"it''s 中 $5"}}' }}
irm @call -TimeoutSec 5""",
    "in a block": f"""$headers = [ordered]@{{ 'X-A' = '1'; 'Content-Type' = 'application/json' }}
try {{
  (iwr '{URL}' -Method Put -Headers $headers -Body '{{"a":"it''s 中 $5"}}').Content
}} catch {{ $_ }}""",
    "curl.exe": f"""PS C:\\> curl.exe -X PUT '{URL}' `
  -H 'X-A: 1' -H "Content-Type: application/json" `
  -d '{{\\"a\\":\\"it''s 中 $5\\"}}'""",
}


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
@pytest.mark.parametrize("script", SCRIPTS.values(), ids=SCRIPTS)
def test_scripts_as_tools_and_people_write_them(script, line_end):
    read = [
        (each.method, each.url, each.header("x-a"), each.header("content-type"), each.body.decode())
        for each in read_capture(script.replace("\n", line_end).encode("utf-16"))
        if not each.doubt
    ]
    assert ("PUT", URL, "1", "application/json", '{"a":"it\'s 中 $5"}') in read


@pytest.mark.parametrize(
    "script",
    [
        "iwr http://a/ -Body $unknown",
        'iwr http://a/ -Body "$(Get-Date)"',
        "$b = @{a = 1} | ConvertTo-Json\niwr http://a/ -Body $b",
        "$b = 'a'\n$b += 'b'\niwr http://a/ -Body $b",
        "$h = @{a = 1}\n$h['b'] = 2\niwr http://a/ -Headers $h",
        "iwr http://a/ -Body @{a = 1}",
        "iwr http://a/ -InFile body.json",
        "iwr http://a/ -Body 'open",
        "iwr http://a/ -Headers @{a = 1",
        "iwr http://a/ -Body ('a' + 'b')",
        "iwr http://a/ -Body",
    ],
)
def test_what_would_have_to_be_run_is_not_guessed(script):
    with pytest.raises(BadCapture, match="PowerShell"):
        read_capture(script.encode())
