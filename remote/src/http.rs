//! The requests that object_store sends to S3. Two things differ from its own client: a request times
//! out only when it makes no progress, and no word of the server's but its error code gets through,
//! since S3 quotes keys and tokens in its refusals.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{Method, StatusCode};
use http_body_util::BodyExt;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::Requests;

/// A request fails once it has made no progress for this long.
const STALL: Duration = Duration::from_secs(20);
/// Progress is seen in pieces of this size.
const PIECE_BYTES: usize = 256 << 10;
/// What the socket has taken is out of sight. So up to this much gets time to drain, at a slow link's rate.
const SOCKET_BYTES: u64 = 4 << 20;
const SLOW_BYTES_A_SECOND: u64 = 32 << 10;
/// No object of a replica comes near this.
const MAX_BODY_BYTES: usize = 256 << 20;

const NO_ROOM: &str = "has no room";

/// Why a request failed, in words that are fit to print.
#[derive(Debug, thiserror::Error)]
#[error("{words}")]
pub(crate) struct Failure {
    pub(crate) status: Option<StatusCode>,
    words: String,
}

impl Failure {
    pub(crate) fn is_for_lack_of_room(&self) -> bool {
        self.words.contains(NO_ROOM)
    }

    /// object_store sends a request again only if it is told that the first was not sent. Every request
    /// to a replica can be repeated.
    fn error(status: Option<StatusCode>, words: String, is_worth_repeating: bool) -> HttpError {
        let kind = if is_worth_repeating { HttpErrorKind::Request } else { HttpErrorKind::Unknown };
        HttpError::new(kind, Self { status, words })
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Http {
    client: reqwest::Client,
    requests: Arc<Mutex<Requests>>,
    stall: Duration,
}

impl Http {
    pub(crate) fn new(is_plain: bool, requests: Arc<Mutex<Requests>>) -> reqwest::Result<Self> {
        #[allow(
            deprecated,
            reason = "it lacks post-quantum key exchange; the other provider needs a second crypto library"
        )]
        let _installed_already = rustls::crypto::ring::default_provider().install_default();
        let builder = reqwest::Client::builder().redirect(reqwest::redirect::Policy::none());
        // Plain HTTP must work on a machine that has no certificates.
        let builder = if is_plain { builder.tls_certs_only([]) } else { builder };
        Ok(Self { client: builder.user_agent("keelfs").build()?, requests, stall: STALL })
    }

    fn count(&self, request: &HttpRequest) {
        let requests = &mut *self.requests.lock();
        *match *request.method() {
            Method::PUT => &mut requests.put,
            Method::GET if request.uri().query().is_some() => &mut requests.list,
            Method::GET => &mut requests.get,
            _ => &mut requests.delete,
        } += 1;
    }

    async fn send(
        &self,
        request: HttpRequest,
        server: &str,
    ) -> Result<reqwest::Response, HttpError> {
        let ((mut parts, body), (progress, mut sent_bytes)) =
            (request.into_parts(), watch::channel(0));
        let (is_empty, progress) = (body.content_length() == 0, Arc::new(progress));
        if !is_empty {
            // A stream would go in chunks, which S3 refuses.
            parts.headers.insert(http::header::CONTENT_LENGTH, body.content_length().into());
        }
        let counter = progress.clone();
        let pieces = body.into_data_stream().map_ok(|bytes: Bytes| {
            let starts = (0..bytes.len()).step_by(PIECE_BYTES);
            stream::iter(starts.map(move |at| {
                Ok::<_, HttpError>(bytes.slice(at..bytes.len().min(at + PIECE_BYTES)))
            }))
        });
        let pieces = pieces
            .try_flatten()
            .inspect_ok(move |it| counter.send_modify(|sum| *sum += it.len() as u64));
        let request =
            self.client.request(parts.method, parts.uri.to_string()).headers(parts.headers);
        let request = if is_empty {
            request
        } else {
            request.body(reqwest::Body::wrap_stream(pieces.boxed()))
        };
        let stalled = async {
            let patience = |bytes: u64| {
                self.stall + Duration::from_secs(bytes.min(SOCKET_BYTES) / SLOW_BYTES_A_SECOND)
            };
            let mut bytes = 0;
            while timeout(patience(bytes), sent_bytes.changed()).await.is_ok() {
                bytes = *sent_bytes.borrow();
            }
        };
        tokio::select! {
            response = request.send() => response.map_err(|error| broken(server, error)),
            () = stalled => Err(silent(server)),
        }
    }

    async fn receive(
        &self,
        mut response: reqwest::Response,
        server: &str,
    ) -> Result<Bytes, HttpError> {
        let mut body = BytesMut::with_capacity(
            response.content_length().map_or(0, |len| len as usize).min(MAX_BODY_BYTES),
        );
        loop {
            match timeout(self.stall, response.chunk()).await.map_err(|_| silent(server))? {
                Ok(Some(piece)) if body.len() + piece.len() <= MAX_BODY_BYTES => {
                    body.extend_from_slice(&piece)
                }
                Ok(Some(_)) => {
                    return Err(Failure::error(
                        None,
                        format!("{server} sends more than any object holds"),
                        false,
                    ));
                }
                Ok(None) => return Ok(body.freeze()),
                Err(error) => return Err(broken(server, error)),
            }
        }
    }
}

fn silent(server: &str) -> HttpError {
    Failure::error(None, format!("{server} does not answer"), false)
}

fn broken(server: &str, error: reqwest::Error) -> HttpError {
    let (was_connected, error) = (!error.is_connect(), error.without_url());
    let what = if was_connected { "lost the connection to" } else { "cannot connect to" };
    let why = match root_cause(&error) {
        why if why.contains("InvalidContentType") => "it speaks no TLS; is it http://?".into(),
        why => why,
    };
    Failure::error(None, format!("{what} {server}: {why}"), was_connected)
}

/// The last of an error's causes, which is the one that people can act on.
pub(crate) fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    let text =
        std::iter::successors(Some(error), |it| it.source()).last().unwrap_or(error).to_string();
    text.split(" (os error")
        .next()
        .unwrap_or_default()
        .chars()
        .filter(|it| !it.is_control())
        .collect()
}

/// The word in `<Code>`, if the body is one of S3's errors.
fn error_code(body: &[u8]) -> Option<&str> {
    let code = str::from_utf8(body).ok()?.split_once("<Code>")?.1.split_once('<')?.0;
    (code.len() < 64 && code.bytes().all(|it| it.is_ascii_alphanumeric())).then_some(code)
}

fn refusal(server: &str, status: StatusCode, code: Option<&str>) -> HttpError {
    let meaning = match code {
        Some("NoSuchBucket") => "has no such bucket",
        Some("InvalidAccessKeyId") => "does not know the access key id",
        Some("SignatureDoesNotMatch") => "says that the secret access key is wrong",
        Some("ExpiredToken" | "InvalidToken" | "InvalidTokenId") => {
            "does not take the session token"
        }
        Some("AccessDenied") => "denies access",
        Some("PermanentRedirect" | "AuthorizationHeaderMalformed") => {
            "says that the bucket is in another region; set AWS_REGION"
        }
        Some("RequestTimeTooSkewed") => "says that this machine's clock is wrong",
        Some(code) if code.contains("Quota") || code.contains("Full") => NO_ROOM,
        Some(_) => "refuses a request",
        None if status.is_server_error() => "fails",
        None => "does not answer as S3 does",
    };
    let words = format!(
        "{server} {meaning} ({} {})",
        status.as_u16(),
        code.or(status.canonical_reason()).unwrap_or_default()
    );
    Failure::error(Some(status), words, matches!(status.as_u16(), 408 | 429 | 500 | 502..=504))
}

#[async_trait::async_trait]
impl HttpService for Http {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        self.count(&request);
        let server = request.uri().authority().map(ToString::to_string).unwrap_or_default();
        let response = self.send(request, &server).await?;
        let (status, headers) = (response.status(), response.headers().clone());
        let body = self.receive(response, &server).await?;
        let body = match (status.as_u16(), status.is_success()) {
            (_, true) => body,
            // A bucket that is missing, or a server that is no S3, must not pass for a missing object.
            (404, _) if error_code(&body) == Some("NoSuchKey") => Bytes::new(),
            (304 | 409 | 412, _) => Bytes::new(),
            _ => return Err(refusal(&server, status, error_code(&body))),
        };
        let mut response = HttpResponse::new(body.into());
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        Ok(response)
    }
}

impl HttpConnector for Http {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader, Read, Write};
    use std::net::TcpListener;

    use super::*;

    const PAUSE: Duration = Duration::from_millis(25);

    /// Sends `body_bytes` to a server that reads them slowly, and then writes `answer` slowly.
    fn ask(
        body_bytes: usize,
        answer: &'static [&'static str],
    ) -> Result<(StatusCode, Bytes), String> {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/object", listener.local_addr().unwrap());
        std::thread::spawn(move || {
            let mut client = BufReader::new(listener.accept().unwrap().0);
            client.by_ref().lines().map_while(Result::ok).find(String::is_empty);
            for _ in 0..body_bytes >> 20 {
                std::thread::sleep(PAUSE);
                client.read_exact(&mut vec![0; 1 << 20]).unwrap();
            }
            for piece in answer {
                std::thread::sleep(PAUSE);
                client.get_mut().write_all(piece.as_bytes()).unwrap();
            }
            client.read_to_end(&mut Vec::new())
        });
        let mut http = Http { stall: 20 * PAUSE, ..Http::new(true, Arc::default()).unwrap() };
        http.client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
        let request = http::Request::put(url).body(vec![0; body_bytes].into());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            let response = http.call(request.unwrap()).await.map_err(|error| root_cause(&error))?;
            Ok((response.status(), response.into_body().bytes().await.unwrap()))
        })
    }

    #[test]
    fn a_request_times_out_only_when_it_makes_no_progress() {
        const SLOW: [&str; 41] = {
            let mut pieces = ["x"; 41];
            pieces[0] = "HTTP/1.1 200 OK\r\ncontent-length: 40\r\n\r\n";
            pieces
        };
        assert_eq!(ask(40 << 20, &SLOW).unwrap().1.len(), 40);
        assert!(ask(0, &[]).unwrap_err().ends_with("does not answer"));
        assert!(ask(0, &SLOW[..5]).unwrap_err().ends_with("does not answer"));
    }

    #[test]
    fn only_a_missing_key_is_a_missing_object_and_a_refusal_gives_only_its_code() {
        const NOT_FOUND: &str = "HTTP/1.1 404 Not Found\r\ncontent-length: 32\r\n\r\n";
        assert_eq!(
            ask(0, &[NOT_FOUND, "<Code>NoSuchKey</Code>   my-key "]),
            Ok((StatusCode::NOT_FOUND, Bytes::new()))
        );
        let words = ask(0, &[NOT_FOUND, "<Code>NoSuchBucket</Code>my-key "]).unwrap_err();
        assert!(words.ends_with("has no such bucket (404 NoSuchBucket)"), "{words}");
        let words = ask(0, &[NOT_FOUND, "<html>no such page: my-key</html>"]).unwrap_err();
        assert!(words.ends_with("does not answer as S3 does (404 Not Found)"), "{words}");
    }
}
