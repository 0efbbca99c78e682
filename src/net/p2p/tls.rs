//! libp2p's TLS, with AES where the processor has it. libp2p always asks for ChaCha20, which then costs twice as much.

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;

use futures::future::BoxFuture;
use futures::{AsyncRead, AsyncWrite, FutureExt};
use futures_rustls::rustls::client::Resumption;
use futures_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use futures_rustls::rustls::crypto::CryptoProvider;
use futures_rustls::rustls::crypto::ring::cipher_suite::{TLS13_AES_256_GCM_SHA384, TLS13_CHACHA20_POLY1305_SHA256};
use futures_rustls::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use futures_rustls::rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use futures_rustls::rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error, ServerConfig, SignatureScheme,
    version,
};
use futures_rustls::{TlsAcceptor, TlsConnector, TlsStream};
use libp2p::PeerId;
use libp2p::core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade, UpgradeInfo};
use libp2p::identity::Keypair;
use libp2p::tls::{certificate, make_client_config, make_server_config};

use super::batched::{BATCH_BYTES, Batched};
use crate::runtime::Clock;

const VALID_FROM_S: i64 = 157_766_400;

type Signed = Result<HandshakeSignatureValid, Error>;
type Secured<S> = (PeerId, Batched<TlsStream<S>>);

#[derive(Clone)]
pub struct Tls {
    connector: TlsConnector,
    acceptor: TlsAcceptor,
}

/// libp2p's certificates are valid from 1975, and a machine without a battery may start in 1970.
pub fn clock_problem(clock: Clock) -> Option<String> {
    let is_too_early = clock.time().seconds < VALID_FROM_S;
    is_too_early.then(|| "this machine's clock is before 1975, so it accepts no member's certificate; set it".into())
}

fn has_aes() -> bool {
    #[cfg(target_arch = "x86_64")]
    return is_x86_feature_detected!("aes") && is_x86_feature_detected!("pclmulqdq");
    #[cfg(target_arch = "aarch64")]
    return std::arch::is_aarch64_feature_detected!("aes");
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    false
}

impl Tls {
    pub fn new(keypair: &Keypair) -> io::Result<Self> {
        let stock = make_client_config(keypair, None).map_err(io::Error::other)?;
        // Only ring's AES uses the 256-bit instructions of processors without AVX-512.
        let cipher_suites = if has_aes() {
            vec![TLS13_AES_256_GCM_SHA384, TLS13_CHACHA20_POLY1305_SHA256]
        } else {
            vec![TLS13_CHACHA20_POLY1305_SHA256, TLS13_AES_256_GCM_SHA384]
        };
        let provider = Arc::new(CryptoProvider { cipher_suites, ..CryptoProvider::clone(stock.crypto_provider()) });
        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&version::TLS13])
            .map_err(io::Error::other)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier))
            .with_client_cert_resolver(stock.client_auth_cert_resolver);
        client.alpn_protocols = stock.alpn_protocols;
        client.resumption = Resumption::disabled();
        let stock = make_server_config(keypair).map_err(io::Error::other)?;
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&version::TLS13])
            .map_err(io::Error::other)?
            .with_client_cert_verifier(Arc::new(Verifier))
            .with_cert_resolver(stock.cert_resolver);
        server.alpn_protocols = stock.alpn_protocols;
        // AES is chosen only if both sides have it.
        server.ignore_client_order = !has_aes();
        server.send_tls13_tickets = 0;
        Ok(Self { connector: Arc::new(client).into(), acceptor: Arc::new(server).into() })
    }
}

/// The swarm compares the identity with the one that was dialled.
fn identify<S: AsyncRead + AsyncWrite + Unpin>(mut stream: TlsStream<S>) -> io::Result<Secured<S>> {
    let Some([only]) = stream.get_ref().1.peer_certificates() else {
        return Err(io::Error::other("the other side must show exactly one certificate"));
    };
    let peer = certificate::parse(only).map_err(io::Error::other)?.peer_id();
    match &mut stream {
        TlsStream::Client(stream) => stream.get_mut().1.set_buffer_limit(Some(BATCH_BYTES)),
        TlsStream::Server(stream) => stream.get_mut().1.set_buffer_limit(Some(BATCH_BYTES)),
    }
    Ok((peer, Batched::new(stream)))
}

impl UpgradeInfo for Tls {
    type Info = &'static str;
    type InfoIter = [Self::Info; 1];

    fn protocol_info(&self) -> Self::InfoIter {
        ["/tls/1.0.0"]
    }
}

impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> InboundConnectionUpgrade<S> for Tls {
    type Output = Secured<S>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Secured<S>>>;

    fn upgrade_inbound(self, socket: S, _: Self::Info) -> Self::Future {
        self.acceptor.accept(socket).map(|stream| identify(stream?.into())).boxed()
    }
}

impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> OutboundConnectionUpgrade<S> for Tls {
    type Output = Secured<S>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Secured<S>>>;

    fn upgrade_outbound(self, socket: S, _: Self::Info) -> Self::Future {
        // For an address, no name is sent.
        self.connector.connect(Ipv4Addr::UNSPECIFIED.into(), socket).map(|stream| identify(stream?.into())).boxed()
    }
}

/// libp2p's own verifier is private. Both checks are still its: that the identity signed the certificate, and that the
/// certificate's key signed the handshake.
#[derive(Debug)]
struct Verifier;

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(certificate::parse(shown).map(|_| ServerCertVerified::assertion())?)
    }

    fn verify_tls13_signature(&self, message: &[u8], shown: &CertificateDer, signed: &DigitallySignedStruct) -> Signed {
        certificate::parse(shown)?.verify_signature(signed.scheme, message, signed.signature())?;
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls12_signature(&self, _: &[u8], _: &CertificateDer, _: &DigitallySignedStruct) -> Signed {
        Err(CertificateError::BadSignature.into())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ECDSA_NISTP256_SHA256, SignatureScheme::ECDSA_NISTP384_SHA384, SignatureScheme::ED25519]
    }
}

impl ClientCertVerifier for Verifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        shown: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        Ok(certificate::parse(shown).map(|_| ClientCertVerified::assertion())?)
    }

    fn verify_tls13_signature(&self, message: &[u8], shown: &CertificateDer, signed: &DigitallySignedStruct) -> Signed {
        ServerCertVerifier::verify_tls13_signature(self, message, shown, signed)
    }

    fn verify_tls12_signature(&self, _: &[u8], _: &CertificateDer, _: &DigitallySignedStruct) -> Signed {
        Err(CertificateError::BadSignature.into())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        ServerCertVerifier::supported_verify_schemes(self)
    }
}

#[cfg(test)]
mod tests {
    use futures_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
    use libp2p::tcp::tokio::TcpStream;

    use super::*;

    async fn sockets() -> (TcpStream, TcpStream) {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let dialled = tokio::net::TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        (TcpStream(dialled), TcpStream(listener.accept().await.unwrap().0))
    }

    #[tokio::test]
    async fn it_and_libp2ps_own_know_each_other_either_way() {
        let [ours, theirs] = [0; 2].map(|_| Keypair::generate_ed25519());
        let tls = Tls::new(&ours).unwrap();
        let stock = libp2p::tls::Config::new(&theirs).unwrap();
        let peers = (theirs.public().to_peer_id(), ours.public().to_peer_id());
        let (a, b) = sockets().await;
        let (c, d) = sockets().await;
        let (we, they) = tokio::join!(tls.clone().upgrade_outbound(a, ""), stock.clone().upgrade_inbound(b, ""));
        let (peer, stream) = they.unwrap();
        assert_eq!((we.unwrap().0, peer), peers);
        let suite = stream.get_ref().1.negotiated_cipher_suite().unwrap().suite();
        assert_eq!(suite == TLS13_AES_256_GCM_SHA384.suite(), has_aes());
        let (we, they) = tokio::join!(tls.upgrade_inbound(c, ""), stock.upgrade_outbound(d, ""));
        assert_eq!((we.unwrap().0, they.unwrap().0), peers);
    }

    #[tokio::test]
    async fn a_copied_certificate_is_of_no_use_without_its_key() {
        let [honest, victim, thief] = [0; 3].map(|_| Keypair::generate_ed25519());
        let mut server = make_server_config(&thief).unwrap();
        let mut client = make_client_config(&thief, None).unwrap();
        let key = server.crypto_provider().key_provider.load_private_key(certificate::generate(&thief).unwrap().1);
        let copied = CertifiedKey::new(vec![certificate::generate(&victim).unwrap().0], key.unwrap());
        let copied = Arc::new(SingleCertAndKey::from(copied));
        server.cert_resolver = copied.clone();
        client.client_auth_cert_resolver = copied;
        let tls = Tls::new(&honest).unwrap();
        let (a, b) = sockets().await;
        let (c, d) = sockets().await;
        let (dialled, _) =
            tokio::join!(tls.clone().upgrade_outbound(a, ""), TlsAcceptor::from(Arc::new(server)).accept(b));
        let connect = TlsConnector::from(Arc::new(client)).connect(Ipv4Addr::UNSPECIFIED.into(), d);
        let (accepted, _) = tokio::join!(tls.upgrade_inbound(c, ""), connect);
        for outcome in [dialled, accepted] {
            assert!(outcome.err().unwrap().to_string().contains("BadSignature"));
        }
    }
}
